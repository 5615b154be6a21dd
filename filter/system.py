"""Control-affine dynamics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array
from filter.differences import directional
from filter.jet import Motion


@dataclass(frozen=True)
class System:
    """ẋ = f(x) + g(x)u, with f(x) of shape (n,) and g(x) of shape (n, m)."""

    f: Callable[[Array], ArrayLike]
    g: Callable[[Array], ArrayLike]

    def rate(self, x: Array, u: ArrayLike) -> Array:
        """ẋ."""
        return self._f(x) + self._g(x) @ np.asarray(u, float)

    def motion(self, x: Array, time: float, order: int) -> Motion:
        """With L_gH = 0 everywhere, Ḧ = D²H[f, f] + DH·(Df·f) + Σ uᵢ DH·(Df·gᵢ − Dgᵢ·f)."""
        f, g = self._f(x), self._g(x)
        if order == 1:
            return Motion(x[None], f[None], time, steering=g)
        brackets = np.array([directional(self._f, x, column) for column in g.T]).T - directional(
            self._g, x, f
        )
        return Motion(x[None], f[None], time, steering=brackets, drift_rate=directional(self._f, x, f), g=g)

    def _f(self, x: Array) -> Array:
        return _checked("f", self.f(x.copy()), x, 1)

    def _g(self, x: Array) -> Array:
        return _checked("g", self.g(x.copy()), x, 2)


def _checked(name: str, value: ArrayLike, x: Array, rank: int) -> Array:
    array = np.array(value, float)
    if array.ndim != rank or len(array) != len(x) or not array.size:
        wanted = f"({len(x)},)" if rank == 1 else f"({len(x)}, m)"
        raise ValueError(f"{name}(x) must have shape {wanted} for a state of {len(x)}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name}(x) is not finite at x = {x}")
    return array


def single_integrator(size: int) -> System:
    """ẋ = u."""
    f, g = np.zeros(size), np.eye(size)
    return System(lambda x: f, lambda x: g)


def double_integrator(size: int) -> System:
    """The state is `size` positions, then their velocities; u is the acceleration."""
    g = np.eye(2 * size, size, -size)
    return System(lambda x: np.concatenate([x[size:], np.zeros(size)]), lambda x: g)
