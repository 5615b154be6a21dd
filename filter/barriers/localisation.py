"""Localisation from ranges to beacons, and the barrier that keeps it well posed."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.function import SampledBarrier
from filter.conditions.base import Condition
from filter.conditions.class_k import require_not_negative, require_positive
from filter.conditions.first_order import Exponential
from filter.constraint import Array, Tier

_NEAREST = 1e-6  # m; on a beacon the direction to it is undefined


class Beacons:
    """Beacons at `positions` (k, dim). With `height`, they are in space and the robot in that level plane."""

    def __init__(self, positions: ArrayLike, height: float | None = None) -> None:
        points = np.array(positions, float)
        if points.ndim != 2 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"beacons must be finite and of shape (k, dim), not {points.shape}")
        if height is not None and points.shape[1] != 3:
            raise ValueError("beacons need three coordinates when a height is given")
        self._points = points if height is None else points[:, :2]
        self._lift = 0.0 if height is None else (points[:, 2] - height) ** 2
        self.count, self.dim = self._points.shape
        if self.count < self.dim:
            raise ValueError(f"{self.count} beacons cannot fix a position in {self.dim} dimensions")

    def ranges(self, x: ArrayLike) -> Array:
        """m(x): the distances (..., k) from positions (..., dim)."""
        return self._sight_lines(x)[1]

    def hessian(self, x: ArrayLike, excess: ArrayLike = 0.0) -> Array:
        """∇²‖y − m(x)‖² = 2 Σ nnᵀ − (excess / m)(I − nnᵀ), with excess = y − m(x) and n = ∇m."""
        lines, ranges = self._sight_lines(x)
        share = np.asarray(excess, float) / ranges
        outer = (lines * (1 + share)[..., None]).swapaxes(-1, -2) @ lines
        return 2 * (outer - share.sum(axis=-1)[..., None, None] * np.eye(self.dim))

    def locate(self, measured: ArrayLike, guess: ArrayLike) -> Array:
        """The minimum of ‖measured − m(x)‖² that lies downhill from `guess`, such as the last estimate."""
        from scipy.optimize import least_squares

        y, start = np.asarray(measured, float), np.asarray(guess, float)
        if (y.shape, start.shape) != ((self.count,), (self.dim,)) or not np.isfinite([*y, *start]).all():
            raise ValueError(f"locate needs {self.count} finite ranges and a guess of {self.dim} coordinates")
        fit = least_squares(
            lambda x: self.ranges(x) - y, start, lambda x: self._sight_lines(x)[0], method="lm"
        )
        return np.asarray(fit.x)

    def _sight_lines(self, x: ArrayLike) -> tuple[Array, Array]:
        offsets = np.asarray(x, float)[..., None, :] - self._points
        ranges = np.sqrt((offsets**2).sum(axis=-1) + self._lift + _NEAREST**2)
        return offsets / ranges[..., None], ranges


class Localisation(SampledBarrier):
    """H = ∇²‖y − m(x)‖² − εI at the true position, for the worst ranges y within `range_error` of m(x)."""

    def __init__(
        self,
        beacons: Beacons,
        epsilon: float,
        condition: Condition | None = None,
        *,
        range_error: float = 0.0,
        name: str = "localisation",
        on: Sequence[int] | None = None,
        tier: Tier = Tier.MISSION,
    ) -> None:
        super().__init__(
            name, condition or Exponential(), tier, range(beacons.dim) if on is None else on, False
        )
        self.states_condition = condition is not None
        require_positive(epsilon=epsilon)
        require_not_negative(range_error=range_error)
        if on is not None and len(on) != beacons.dim:
            raise self.error(f"a position has {beacons.dim} coordinates, but `on` lists {len(on)}")
        if epsilon >= (most := 2 * beacons.count / beacons.dim):
            raise self.error(
                f"epsilon must be under {most:.3g}, the most that {beacons.count} beacons can give"
            )
        self._beacons, self._range_error, self._floor = beacons, range_error, epsilon * np.eye(beacons.dim)

    def _sample(self, points: Array) -> Array:
        # I − nnᵀ ⪰ 0, so the worst case is that every range reads long.
        return (self._beacons.hessian(points[:, :-1], self._range_error) - self._floor)[:, None]
