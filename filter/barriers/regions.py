"""Barriers that keep a body inside or outside a shape."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.base import Formula, MatrixBarrier
from filter.barriers.function import Barrier
from filter.barriers.spectrahedron import Spectrahedron
from filter.conditions.base import Condition
from filter.conditions.class_k import require_positive
from filter.conditions.first_order import Exponential, Indefinite
from filter.conditions.jet import Jet, Motion
from filter.constraint import Array, Tier
from filter.derivatives.user_function import UserFunction

Path = Callable[
    ..., ArrayLike
]  # time, and any parameters, to rows of displacement, velocity and acceleration, (3, dim)


class _Region(MatrixBarrier):
    """H = ±A(position − displacement(t)) − radius·I. The position is x[on], or the start of x."""

    _outside: ClassVar[bool]

    def __init__(
        self,
        shape: Spectrahedron,
        condition: Condition | None = None,
        *,
        radius: float = 0.0,
        path: Path | None = None,
        name: str | None = None,
        on: Sequence[int] | None = None,
        tier: Tier = Tier.SAFETY,
        params: Sequence[str] = (),
    ) -> None:
        self.states_condition = condition is not None
        name = name or ("keep-out" if self._outside else "keep-in")
        condition = condition or (Indefinite() if self._outside else Exponential())
        super().__init__(name, condition, tier, range(shape.dim) if on is None else on, self._outside, params)
        if params and path is None:
            raise self.error("its params are for its `path`, and it has none")
        if on is not None and len(on) != shape.dim:
            raise self.error(f"the shape has {shape.dim} dimensions, but `on` lists {len(on)}")
        if not 0 <= radius < math.inf:
            raise self.error(f"radius must be finite and not negative, not {radius!r}")
        self._path, self._dim = path, shape.dim
        pencil = (-1 if self._outside else 1) * np.concatenate([shape.constant[None], shape.slopes])
        pencil[0] -= radius * np.eye(len(shape.constant))
        diagonals = np.diagonal(pencil, axis1=1, axis2=2)
        is_diagonal = np.count_nonzero(diagonals) == np.count_nonzero(pencil)
        blocks = np.array(diagonals[:, :, None, None] if is_diagonal else pencil[:, None])
        self._constant, self._slopes = blocks[0], blocks[1:]

    def _matrices(self, x: Array, time: Array) -> Array:
        if self._path is not None:
            moments, which = np.unique(time, return_inverse=True)
            x = x - np.array([self._moved(moment)[0] for moment in moments.tolist()])[which]
        return self._constant + self._linear(x)

    def _integrator_jet(self, motion: Motion, order: int) -> Jet:
        relative = np.zeros((3, *motion.x.shape))
        relative[0], relative[1] = motion.x, motion.drift
        if self._path is not None:
            relative -= (self._moved(motion.time) * motion.clock_rate ** np.arange(3)[:, None])[:, None]
        varying, rate, curvature = self._linear(relative)
        return Jet(self._constant + varying, rate, curvature, self._slopes[None].repeat(len(rate), axis=0))

    def _formula(self) -> Formula | None:
        if self._path is not None:
            return None
        slopes, constant = self._slopes.reshape(self._dim, -1), self._constant.ravel()
        return Formula(
            UserFunction("H", lambda x: constant + x.dot(slopes)),
            UserFunction("its slopes", lambda _: slopes),
        )

    def _linear(self, vectors: Array) -> Array:
        flat = vectors @ self._slopes.reshape(self._dim, -1)
        return flat.reshape(vectors.shape[:-1] + self._constant.shape)

    def _moved(self, time: float) -> Array:
        assert self._path is not None
        rows = np.asarray(self._path(time, **self._arguments), float)
        if rows.shape != (3, self._dim) or not np.isfinite(rows).all():
            raise self.error(
                "its path must give a finite displacement, velocity and acceleration, of shape "
                f"{(3, self._dim)}; at t = {time:g} it gave {rows.tolist()}"
            )
        return rows


class KeepIn(_Region):
    """A ball of `radius` stays inside `shape`, which `path` may move. The default is Exponential(1)."""

    _outside = False


class KeepOut(_Region):
    """A ball of `radius` stays outside `shape`, which `path` may move. The default is Indefinite(1)."""

    _outside = True


def _ball(sign: int, middle: Array, radius: float, x: Array) -> Array:
    return sign * (radius**2 - (x - middle) @ (x - middle))


def _ball_slope(sign: int, middle: Array, x: Array) -> Array:
    return -2 * sign * (x - middle)


def scalar_sphere(
    center: ArrayLike,
    radius: float,
    condition: Condition | None = None,
    *,
    inside: bool = True,
    name: str = "sphere",
    on: Sequence[int] | None = None,
    tier: Tier = Tier.SAFETY,
) -> Barrier:
    """h = ±(radius² − ‖position − center‖²), the scalar twin of KeepIn(sphere(…)) and KeepOut(sphere(…))."""
    require_positive(radius=radius)
    middle, sign = np.asarray(center, float), 1 if inside else -1
    return Barrier(
        partial(_ball, sign, middle, radius),
        condition,
        derivative=partial(_ball_slope, sign, middle),
        name=name,
        on=range(len(middle)) if on is None else on,
        tier=tier,
    )
