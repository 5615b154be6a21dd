"""The models that the barriers' guarantees are proved for."""

import numpy as np
from numpy.typing import ArrayLike


class Ideal:
    """Integrators: ẋ = u (order 1, u in m/s) or ẍ = u (order 2, u in m/s²), exact for a held u."""

    def __init__(self, position: ArrayLike, order: int, rate_hz: float = 240) -> None:
        self.position = np.array(position, dtype=float)
        if self.position.ndim != 2 or self.position.shape[1] != 3:
            raise ValueError(f"position must have shape (n, 3), not {self.position.shape}")
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}")
        if not 0 < rate_hz < np.inf:
            raise ValueError(f"rate_hz must be positive, not {rate_hz!r}")
        self.velocity = np.zeros_like(self.position)
        self.time = 0.0
        self._order = order
        self._rate_hz = rate_hz
        self._ticks = 0

    def step(self, u: np.ndarray) -> None:
        """Hold u, of shape (n, 3), for one period. `position` and `velocity` change in place."""
        period = 1 / self._rate_hz
        if self._order == 1:
            self.velocity[:] = u
            self.position += period * self.velocity
        else:
            self.position += period * (self.velocity + 0.5 * period * u)
            self.velocity += period * u
        self._ticks += 1
        self.time = self._ticks / self._rate_hz
