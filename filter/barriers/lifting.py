"""Any relative degree r, as a barrier of the first order: Ψᵣ₋₁, where Ψₖ = Ψ̇ₖ₋₁ + cₖΨₖ₋₁ follows the drift."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from filter.barriers.base import BaseBarrier, MatrixBarrier
from filter.barriers.function import Barrier, SampledBarrier
from filter.conditions.base import per_entry
from filter.conditions.first_order import Exponential
from filter.conditions.higher_order import HighOrder
from filter.conditions.jet import Jet, Motion
from filter.constraint import Array
from filter.derivatives.autodiff import Function, as_array, require_jax
from filter.derivatives.differences import FLOAT64, Expansion
from filter.derivatives.user_function import Params, chosen
from filter.system import System

_LONGEST_STEP = 0.05  # at which differences are good to two or three digits
_EARLY = 1e-6  # share of a level's slopes from which the input counts as appearing in it


def levels(
    leaf: MatrixBarrier, system: System, gains: Sequence[Array], points: Array, step: float, params: Params
) -> list[Array]:
    """H, Ψ₁, … at `points` (count, n + 1), by central differences over `step` seconds. Each Ψₖ is divided by c₁…cₖ."""
    if not gains:
        return [leaf.matrices(points[:, :-1], points[:, -1])]
    shift = step * np.column_stack([system._drifts(points, params), np.ones(len(points))])
    lower = levels(
        leaf, system, gains[:-1], np.concatenate([points, points + shift, points - shift]), step, params
    )
    here, ahead, behind = lower[-1].reshape(3, len(points), *lower[-1].shape[1:])
    return [
        *(each[: len(points)] for each in lower),
        here + (ahead - behind) / (2 * step * per_entry(gains[-1], here)),
    ]


def first_order(barrier: BaseBarrier, system: System, disturbance: Array | None) -> BaseBarrier:
    """The barrier itself, unless its condition is HighOrder, or a SecondOrder that JAX can trace whole."""
    condition, formula = barrier.condition, barrier._formula() if isinstance(barrier, MatrixBarrier) else None
    exact = formula and formula.H.autodiff and system._traceable and condition.linear
    if not (isinstance(condition, HighOrder) or (exact and condition.order > 1)):
        return barrier
    if not isinstance(barrier, MatrixBarrier):
        raise barrier.error("HighOrder takes a gain for each row only on a single barrier")
    return _Lifted(barrier, system, disturbance, bool(exact))


class _Lifted(SampledBarrier):
    def __init__(self, leaf: MatrixBarrier, system: System, disturbance: Array | None, exact: bool) -> None:
        *self._gains, last = leaf.condition.gains
        names = tuple(dict.fromkeys((*leaf.params, *system.params)))
        super().__init__(leaf.name, Exponential(last), leaf.tier, None, params=names)
        self.label, self.penalty, self.degree = leaf.label, leaf.penalty, leaf.condition.order
        self._leaf, self._system, self._exact = leaf, system, None
        self._time_varying = True
        if exact and (formula := leaf._formula()):
            parts = partial(_entries, formula.H.call, formula.sign, leaf._on, leaf.params)
            f, g = (partial(_entries, part.call, 1.0, slice(None), system.params) for part in system._parts)
            function = partial(_traced, parts, f, g, tuple(self._gains), disturbance)
            self._exact = Barrier(function, name=leaf.name, time_varying=True, params=names, autodiff=True)

    def given(self, params: Params) -> Self:
        bound = copy.copy(super().given(params))
        bound._leaf, bound._exact = self._leaf.given(params), self._exact and self._exact.given(params)
        return bound

    def _formula(self) -> Any:
        return self._exact and self._exact._formula()

    def _step(self, point: Array) -> float:
        """For differences. It balances their error against the rounding of H and of its arguments."""
        leaf = self._leaf
        timed = (
            self._system.time_varying or getattr(leaf, "_time_varying", False) or getattr(leaf, "_path", None)
        )
        precision = leaf._H._stated_precision if isinstance(leaf, Barrier) else FLOAT64
        step = float(precision * max(np.abs(point if timed else point[:-1]).max(), 1.0)) ** (
            1 / (self.degree + 2)
        )
        if step > _LONGEST_STEP and not self._exact:
            raise self.error(
                "its differences would be mostly rounding; use autodiff, float64 or a nearer origin"
            )
        return step

    def _levels(self, points: Array, count: int) -> Array:
        """Ψ of that order."""
        speed = np.linalg.norm(self._system._drifts(points[:1], self._arguments))
        step = self._step(points[0]) / np.hypot(speed, 1.0)
        found = levels(self._leaf, self._system, self._gains[:count], points, step, self._arguments)[-1]
        for gain in self._gains[:count]:
            found = found * per_entry(gain, found)
        return found

    def _sample(self, points: Array) -> Array:
        return self._exact._sample(points) if self._exact else self._levels(points, len(self._gains))

    def _expand(
        self, points: Array, axes: Array, heading: Array | None, count: int | None = None
    ) -> Expansion:
        if self._exact and count is None:
            return self._exact._expand(points, axes, heading)
        step = self._step(points[0])
        around = np.concatenate([points, points + step * axes, points - step * axes])
        value, ahead, behind = np.split(
            self._levels(around, len(self._gains) if count is None else count), [1, 1 + len(axes)]
        )
        return Expansion(value, (ahead - behind)[None] / (2 * step), np.zeros_like(value))

    def jet(self, motion: Motion, order: int) -> Jet:
        assert motion.steering is not None
        point, size = np.append(motion.x, motion.time)[None], motion.x.size
        if cause := self._leaf.condition.misfit(self._levels(point, 0)[0, ..., 0].size):
            raise self.error(cause)
        for count in range(len(self._gains)):
            slopes = self._expand(point, np.eye(size + 1)[:size], None, count).slopes.reshape(size, -1)
            noise = _EARLY * np.abs(slopes).max() * np.abs(motion.steering).max()
            if (np.abs(motion.steering.T @ slopes) > noise).any():
                needed = "a first-order condition" if count == 0 else f"a condition of order {count + 1}"
                raise self.error(
                    f"the input or the disturbance appears in an earlier derivative, so it needs {needed}"
                )
        return super().jet(motion, order)


def _entries(
    function: Function, sign: float, on: Any, names: Sequence[str], x: Any, time: Any, params: Params
) -> Any:
    return sign * as_array(function(x[on], time, chosen(names, params)))


def _traced(
    H: Function,
    f: Function,
    g: Function,
    gains: Sequence[Array],
    disturbance: Array | None,
    x: Any,
    time: Any,
    /,
    **params: Any,
) -> Any:
    """Ψ in JAX. It is NaN where the input appears too early, which sends that call to the checks that say so."""
    if not gains:
        return H(x, time, params)
    jax = require_jax()
    jnp, lower = jax.numpy, partial(_traced, H, f, g, gains[:-1], disturbance, **params)
    value, rate = jax.jvp(lower, (x, time), (f(x, time, params), jnp.ones_like(time)))
    steering = g(x, time, params) if disturbance is None else jnp.hstack([g(x, time, params), disturbance])
    mixed = steering @ np.sqrt(np.arange(2.0, 2 + steering.shape[1]))  # no sum of columns cancels
    early = jnp.abs(jax.jvp(lambda state: lower(state, time), (x,), (mixed,))[1])
    gain = gains[-1] if value.ndim < 2 or not gains[-1].ndim else (gains[-1] + gains[-1][:, None]) / 2
    noise = _EARLY * jnp.abs(mixed).max() * (1 + jnp.abs(value))
    return rate + gain * value + jnp.where(early > noise, jnp.nan, 0.0)
