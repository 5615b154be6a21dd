"""Barriers given as a function of the state."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from filter.barrier import BarrierError, MatrixBarrier
from filter.conditions import Condition, Exponential
from filter.constraint import Array, Tier
from filter.differences import differentiate
from filter.jet import Jet, Motion, along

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

    def _matrices(self, x: Array, time: Array) -> Array:
        return self._sample(np.column_stack([x, time]))

    def _integrator_jet(self, motion: Motion, order: int) -> Jet:
        batch, size = motion.x.shape
        points, heading = np.empty((2, batch, size + 1))
        points[:, :size], points[:, size] = motion.x, motion.time
        heading[:, :size], heading[:, size] = motion.drift, motion.clock_rate * self._time_varying
        given = self._gradient(points)
        axes = np.eye(size + 1)[0 if given is None else size : size + self._time_varying]
        H, slopes, curvature = differentiate(self._sample, points, axes, heading if order == 2 else None)
        gradient = slopes[:, :size] if given is None else given
        if gradient.shape[2:] != H.shape[1:]:
            raise self.error(f"its derivative must have shape ({size},) followed by the shape of H")
        rate = along(motion.drift, gradient)
        if self._time_varying:
            rate += motion.clock_rate * slopes[:, -1]
        return Jet(H, rate, curvature, gradient)


class Barrier(SampledBarrier):
    """A barrier from your own H(x): a number, a vector (the diagonal of H) or a symmetric matrix.

    `derivative(x)[i]` is ∂H/∂xᵢ; without it, central differences serve. With `time_varying`, both take
    (x, t). With `on`, both get only those entries of the state. The default condition is Exponential(1).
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
    ) -> None:
        super().__init__(name or str(getattr(H, "__name__", "H")), condition or Exponential(), tier, on)
        self._H, self._derivative, self._time_varying = H, derivative, time_varying

    def check_derivative(self, x: ArrayLike, t: float = 0.0, tolerance: float = 1e-5) -> float:
        """The largest gap to central differences, over the largest slope. Raises beyond `tolerance`."""
        point = np.append(self._read(np.asarray(x, float).reshape(1, -1)), t)[None]
        given = self._gradient(point)
        if given is None:
            raise self.error("it has no derivative to check")
        H, expected, _ = differentiate(self._sample, point, np.eye(point.size)[:-1], None)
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

    def _sample(self, points: Array) -> Array:
        return self._blocks("H", self._call("H", self._H, points), points[0])

    def _gradient(self, points: Array) -> Array | None:
        if self._derivative is None:
            return None
        slopes, size = self._call("its derivative", self._derivative, points), points.shape[1] - 1
        if slopes.shape[1:2] != (size,):
            raise self.error(f"its derivative must have shape ({size},) followed by the shape of H")
        blocks = self._blocks("each ∂H/∂xᵢ", slopes.reshape(-1, *slopes.shape[2:]), points[0])
        return blocks.reshape(len(points), size, *blocks.shape[1:])

    def _call(self, what: str, function: Callable[..., ArrayLike], points: Array) -> Array:
        results = []
        for x, time in zip(points[:, :-1].copy(), points[:, -1].tolist(), strict=True):
            try:
                # A copy, because the function may hand out the same array each time.
                results.append(np.array(function(x, time) if self._time_varying else function(x)))
            except (Exception, SystemExit) as error:
                undefined = isinstance(error, ArithmeticError) or "math domain" in str(error)
                kind = UndefinedBarrier if undefined else BarrierError
                raise kind(*self.error(f"{what} raised {error!r} at x = {x}").args) from error
        if any(result.shape != results[0].shape for result in results):
            raise self.error(f"{what} changes its shape near x = {points[0, :-1]}")
        stacked = np.array(results)
        if stacked.dtype.kind not in "fiu":
            raise self.error(f"{what} must return real numbers, not {results[0].tolist()!r:.60}")
        if not np.isfinite(stacked).all():
            bad = next(k for k, result in enumerate(results) if not np.isfinite(result).all())
            raise UndefinedBarrier(*self.error(f"{what} is NaN or infinite at x = {points[bad, :-1]}").args)
        return stacked.astype(float, copy=False)

    def _blocks(self, what: str, values: Array, near: Array) -> Array:
        shape = values.shape[1:]
        if not values.size or len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
            raise self.error(f"{what} must be a number, a vector or a square matrix, not of shape {shape}")
        if len(shape) < 2:
            return values.reshape(len(values), -1, 1, 1)
        mirrored = values.swapaxes(1, 2)
        if np.abs(values - mirrored).max() > _ASYMMETRY * np.abs(values).max():
            raise self.error(f"{what} is not symmetric at x = {near[:-1]}")
        return 0.5 * (values + mirrored)[:, None]
