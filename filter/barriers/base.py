"""What every barrier does: turn a motion into constraints on the input."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filter.conditions.base import Condition
from filter.conditions.jet import Inequality, Jet, Motion, absolute, along, ranked
from filter.constraint import Array, Constraint, Lmi, Rows, Tier
from filter.derivatives.user_function import FunctionError, Params, UserFunction, chosen, param_names
from filter.solver.assemble import steer
from filter.solver.compiling.loops import runnable
from filter.solver.problem import SLOPES, VALUE


class BarrierError(ValueError):
    """A barrier cannot be used as given. The message names it."""


class Formula(NamedTuple):
    """A barrier's H is `sign` times a function of the entries that it reads. Without a `derivative`, it is in JAX."""

    H: UserFunction
    derivative: UserFunction | None
    sign: float = 1.0


class BaseBarrier(ABC):
    """A safe set, where the eigenvalue of H that the condition names is not negative, and that condition."""

    params: tuple[str, ...] = ()  # the run-time parameters that it needs
    penalty: float | None = None  # of its slack, if it is soft
    states_condition = False  # its user chose it

    def __init__(self, name: str, condition: Condition, tier: Tier, indefinite: bool | None = None) -> None:
        self.name, self.condition, self.tier = name, condition, tier
        self.label = name  # what results call it: its own name, or that of the AllOf that it is part of
        if not isinstance(condition, Condition):
            raise self.error(f"condition must be one such as Exponential(2.0), not {condition!r}")
        if indefinite is not None and condition.rank != int(indefinite):
            fitting = "Indefinite, SecondOrderIndefinite or SoftMax"
            if not indefinite:
                fitting = "Exponential, General, SmallestEigenvalue, Nested, SecondOrder or ScalarEigenvalue"
            raise self.error(f"{type(condition).__name__} keeps another safe set; use {fitting}")

    def error(self, cause: str) -> BarrierError:
        return BarrierError(f"barrier {self.name!r}: {cause}")

    def value(self, x: ArrayLike, t: float = 0.0, params: Params | None = None) -> float:
        """The eigenvalue that decides: at least 0 exactly on the safe set."""
        return float(
            self.given(params or {}).values(np.asarray(x, float).reshape(1, -1), np.array([t], float))[0]
        )

    def given(self, params: Params) -> Self:
        """The same barrier with its run-time parameters filled in."""
        return self

    def parts(self) -> list["BaseBarrier"]:
        """The barriers that it is the intersection of, each with one condition."""
        return [self]

    def leaves(self) -> list["MatrixBarrier"]:
        """The matrices that it is made of."""
        return []

    @abstractmethod
    def values(self, x: Array, time: Array) -> Array:
        """`value` for states (batch, n) at times (batch,)."""

    @abstractmethod
    def inequalities(self, motion: Motion) -> list[Inequality]: ...

    def apply(self, condition: Condition, jet: Jet) -> list[Inequality]:
        if cause := condition.misfit(jet.H.shape[1] * jet.H.shape[2]):
            raise self.error(cause)
        return condition.inequalities(jet)

    def constraints(
        self, motion: Motion, inputs: Sequence[NDArray[np.int64] | None] = (None,)
    ) -> list[Constraint]:
        """Each state of the batch constrains its own `inputs`."""
        found: list[Constraint] = []
        for offset, gain in self.inequalities(motion):
            if motion.disturbances:  # −|D| ⪯ wD ⪯ |D| for any w between −1 and 1
                gain, pushes = np.split(gain, [-motion.disturbances], axis=1)
                offset = offset - absolute(pushes).sum(axis=1)
            if not np.isfinite(offset).all():
                raise self.error(f"its condition is not finite at x = {motion.x.squeeze()}")
            if offset.shape[-1] == 1:
                A, b = np.ascontiguousarray(gain[..., 0, 0].swapaxes(1, 2)), offset[..., 0, 0]
                found += [
                    Rows(self.label, A[k], b[k], own, self.tier, self.penalty) for k, own in enumerate(inputs)
                ]
            else:
                F0, F = offset[:, 0], np.ascontiguousarray(gain[:, :, 0])
                found += [
                    Lmi(self.label, F0[k], F[k], own, self.tier, self.penalty) for k, own in enumerate(inputs)
                ]
        return found


class MatrixBarrier(BaseBarrier):
    """A barrier with one matrix H, which reads the state's entries `on` (None for all)."""

    def __init__(
        self,
        name: str,
        condition: Condition,
        tier: Tier,
        on: Sequence[int] | None,
        indefinite: bool | None = None,
        params: Sequence[str] = (),
    ) -> None:
        super().__init__(name, condition, tier, indefinite)
        self.params = param_names(params)
        self._arguments: Params = {}
        self._on: slice | NDArray[np.int64] = slice(None)
        self._least_size = 0
        if on is not None:
            self._on = entries = np.array(on)
            if entries.ndim != 1 or entries.dtype.kind not in "iu" or entries.min() < 0:
                raise self.error(f"`on` must list indices of the state, not {on!r}")
            self._least_size = int(entries.max()) + 1

    @abstractmethod
    def _matrices(self, x: Array, time: Array) -> Array:
        """H (batch, q, p, p), from the entries that it reads."""

    @abstractmethod
    def _integrator_jet(self, motion: Motion, order: int) -> Jet:
        """The jet if those entries were integrators, so that the gain is ∂H/∂x."""

    def given(self, params: Params) -> Self:
        if not self.params:
            return self
        bound = copy.copy(self)
        try:
            bound._arguments = chosen(self.params, params)
        except FunctionError as error:
            raise self.error(str(error)) from None
        return bound

    def leaves(self) -> list["MatrixBarrier"]:
        return [self]

    def _formula(self) -> "Formula | None":
        """None unless H and its exact slopes each take one call."""
        return None

    def matrices(self, x: Array, time: Array) -> Array:
        return self._matrices(self._read(x), time)

    def values(self, x: Array, time: Array) -> Array:
        try:
            return ranked(self.matrices(x, time), self.condition.rank)
        except IndexError:
            raise self.error(f"H has fewer than {self.condition.rank} eigenvalues") from None

    def inequalities(self, motion: Motion) -> list[Inequality]:
        return self.apply(self.condition, self.jet(motion, self.condition.order))

    def jet(self, motion: Motion, order: int) -> Jet:
        if motion.steering is None:
            return self._integrator_jet(motion, order)
        own = Motion(self._read(motion.x), motion.drift[:, self._on], motion.time, motion.clock_rate)
        H, rate, curvature, gradient = self._integrator_jet(own, order)
        if motion.g is not None and motion.drift_rate is not None:
            self._check_degree(gradient, motion.g[self._on], H)
            curvature = curvature + along(motion.drift_rate[self._on], gradient)
        return _steered(Jet(H, rate, curvature, gradient), own, motion.steering[self._on])

    def reach(self, motion: Motion) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """For each row of H: whether it depends on the state here, and whether the input steers it."""
        assert motion.steering is not None
        own = Motion(self._read(motion.x), motion.drift[:, self._on], motion.time, motion.clock_rate)
        gradient = self._integrator_jet(own, 1).gain
        gain = _through(motion.steering[self._on], gradient)
        return np.ravel(gradient.any(axis=(0, 1, 4))), np.ravel(gain.any(axis=(0, 1, 4)))

    def _read(self, x: Array) -> Array:
        if x.shape[1] < self._least_size:
            raise self.error(f"it reads x[{self._least_size - 1}], but the state has {x.shape[1]} entries")
        return x[:, self._on]

    def _check_degree(self, gradient: Array, g: Array, H: Array) -> None:
        noise = (1e-6 * np.abs(gradient).max() + 1e-9 * np.abs(H).max()) * np.abs(g).max()
        if np.abs(_through(g, gradient)).max() > noise:
            raise self.error(
                "the input or the disturbance already appears in Ḣ, so it needs a first-order condition"
            )


def _steered(jet: Jet, motion: Motion, steering: Array) -> Jet:
    """From a jet whose gain is ∂H/∂x to one whose gain is in the inputs, for `steering` (n, m)."""
    (batch, size), shape = motion.x.shape, jet.H.shape
    terms, table = (
        np.zeros((batch, SLOPES + size, jet.H[0].size)),
        np.zeros((batch, 1 + steering.shape[1], jet.H[0].size)),
    )
    terms[:, VALUE], terms[:, SLOPES:] = jet.H.reshape(batch, -1), jet.gain.reshape(batch, size, -1)
    table[:, 0] = jet.rate.reshape(batch, -1)
    x, drift, steering = (np.array(part, float, order="C") for part in (motion.x, motion.drift, steering))
    for k in range(batch):
        runnable(steer)(table[k], terms[k], 0, table.shape[2], x[k], drift[k], steering)
    H, rate = terms[:, VALUE].reshape(shape), table[:, 0].reshape(shape)
    return Jet(H, rate, jet.curvature, table[:, 1:].reshape(batch, -1, *shape[1:]))


def _through(columns: Array, gradient: Array) -> Array:
    return np.einsum("nm,bn...->bm...", columns, gradient)
