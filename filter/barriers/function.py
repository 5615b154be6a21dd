"""Barriers given as a function of the state."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.base import BarrierError, Formula, MatrixBarrier
from filter.conditions.base import Condition
from filter.conditions.first_order import Exponential
from filter.conditions.jet import Jet, Motion, along
from filter.constraint import Array, Tier
from filter.derivatives.differences import Expansion, differentiate
from filter.derivatives.user_function import FunctionError, Params, Undefined, UserFunction

_ASYMMETRY = 1e-9  # of the largest entry


class UndefinedBarrier(BarrierError):
    """H has no finite value at this state, though it may have one elsewhere."""


class SampledBarrier(MatrixBarrier):
    """A barrier that is differentiated numerically, except where it gives its own gradient."""

    _time_varying = False

    @abstractmethod
    def _sample(self, points: Array) -> Array:
        """H (count, q, p, p) at rows of (x, t)."""

    def _gradient(self, points: Array) -> Array | None:
        return None

    def _expand(self, points: Array, axes: Array, heading: Array | None) -> Expansion:
        return differentiate(self._sample, points, axes, heading)

    def _matrices(self, x: Array, time: Array) -> Array:
        return self._sample(np.column_stack([x, time]))

    def _integrator_jet(self, motion: Motion, order: int) -> Jet:
        batch, size = motion.x.shape
        points, heading = np.empty((2, batch, size + 1))
        points[:, :size], points[:, size] = motion.x, motion.time
        heading[:, :size], heading[:, size] = motion.drift, motion.clock_rate * self._time_varying
        given = self._gradient(points)
        axes = _axes(size + 1)[0 if given is None else size : size + self._time_varying]
        H, slopes, curvature, _ = self._expand(points, axes, heading if order == 2 else None)
        gradient = slopes[:, :size] if given is None else given
        if gradient.shape[2:] != H.shape[1:]:
            raise self.error(f"its derivative must have shape ({size},) followed by the shape of H")
        rate = along(motion.drift, gradient)
        if self._time_varying:
            rate += motion.clock_rate * slopes[:, -1]
        return Jet(H, rate, curvature, gradient)


class Barrier(SampledBarrier):
    """A barrier from your own H(x): a number, a vector (the diagonal of H) or a symmetric matrix.

    `derivative(x)[i]` is ∂H/∂xᵢ; with `autodiff`, JAX differentiates H; otherwise central differences serve. With
    `time_varying`, both take (x, t). Both get the `params` named here as keywords, and with `on`, only those entries
    of the state. An empty H, as for no obstacles, counts as 1. The default condition is Exponential(1).
    """

    def __init__(
        self,
        H: Callable[..., ArrayLike],
        condition: Condition | None = None,
        *,
        derivative: Callable[..., ArrayLike] | None = None,
        name: str | None = None,
        on: Sequence[int] | None = None,
        time_varying: bool = False,
        tier: Tier = Tier.SAFETY,
        params: Sequence[str] = (),
        autodiff: bool = False,
    ) -> None:
        name = name or str(getattr(H, "__name__", "H"))
        super().__init__(name, condition or Exponential(), tier, on, params=params)
        if autodiff and derivative:
            raise self.error("give it `derivative` or `autodiff`, not both")
        self.states_condition, self._time_varying = condition is not None, time_varying
        self._H = UserFunction("H", H, time_varying, autodiff, if_empty=1.0)
        self._derivative = (
            UserFunction("its derivative", derivative, time_varying, if_empty=0.0) if derivative else None
        )

    def check_derivative(
        self, x: ArrayLike, t: float = 0.0, tolerance: float = 1e-5, params: Params | None = None
    ) -> float:
        """The largest gap to central differences, over the largest slope. Raises beyond `tolerance`."""
        point, bound = (
            np.append(self._read(np.asarray(x, float).reshape(1, -1)), t)[None],
            self.given(params or {}),
        )
        given = bound._gradient(point)
        if given is None:
            raise self.error("it has no derivative to check")
        H, expected, *_ = bound._expand(point, np.eye(point.size)[:-1], None)
        if given.shape != expected.shape:
            raise self.error(f"its derivative must have shape ({point.size - 1},) followed by the shape of H")
        # Where H is flat, the differences are only its rounding error.
        scale = max(np.abs(expected).max(), 1e-4 * max(np.abs(H).max(), 1.0))
        errors = np.abs(given - expected) / scale
        if errors.max() > tolerance:
            worst = np.unravel_index(errors.argmax(), errors.shape)
            _, axis, block, row, column = worst
            raise self.error(
                f"∂H[{block + row}, {block + column}]/∂x[{axis}] is given as {given[worst]:.6g}, "
                f"but differences give {expected[worst]:.6g}"
            )
        return float(errors.max())

    def _formula(self) -> Formula | None:
        given = self._derivative and not self._time_varying  # its rate in time would take differences
        return Formula(self._H, self._derivative) if given or self._H.autodiff else None

    def _sample(self, points: Array) -> Array:
        with self._named_errors():
            return self._blocks("H", self._H.sample(self._arguments, points), points[0])

    def _expand(self, points: Array, axes: Array, heading: Array | None) -> Expansion:
        with self._named_errors():
            value, slopes, curvature, _ = self._H.expand(self._arguments, points, axes, heading)
        H = self._blocks("H", value, points[0])
        slopes, curvature = slopes.reshape(*slopes.shape[:2], *H.shape[1:]), curvature.reshape(H.shape)
        return Expansion(H, _symmetric(slopes), _symmetric(curvature))

    def _gradient(self, points: Array) -> Array | None:
        if not self._derivative:
            return None
        with self._named_errors():
            slopes, size = self._derivative.sample(self._arguments, points), points.shape[1] - 1
        if slopes.shape[1:2] != (size,):
            raise self.error(f"its derivative must have shape ({size},) followed by the shape of H")
        blocks = self._blocks("each ∂H/∂xᵢ", slopes.reshape(-1, *slopes.shape[2:]), points[0])
        return blocks.reshape(len(points), size, *blocks.shape[1:])

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except FunctionError as error:
            kind = UndefinedBarrier if isinstance(error, Undefined) else BarrierError
            raise kind(*self.error(str(error)).args) from error.__cause__

    def _blocks(self, what: str, values: Array, near: Array) -> Array:
        shape = values.shape[1:]
        if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
            raise self.error(f"{what} must be a number, a vector or a square matrix, not of shape {shape}")
        if len(shape) < 2:
            return values.reshape(len(values), -1, 1, 1)
        if np.abs(values - values.swapaxes(1, 2)).max() > _ASYMMETRY * np.abs(values).max():
            raise self.error(f"{what} is not symmetric at x = {near[:-1]}")
        return _symmetric(values)[:, None]


@cache
def _axes(count: int) -> Array:
    return np.eye(count)


def _symmetric(matrices: Array) -> Array:
    return matrices if matrices.shape[-1] == 1 else 0.5 * (matrices + matrices.swapaxes(-1, -2))
