"""The communication graph's spectrum in plain NumPy. It scores flights, so it shares no kernel."""

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.connectivity import check_weight
from filter.constraint import Array


def laplacian_eigenvalues(
    positions: ArrayLike, link_range: float, weight: str = "smooth", linked: ArrayLike | None = None
) -> Array:
    """Ascending eigenvalues (..., n) of the Laplacian at `positions` (..., n, dim).

    With `linked` (..., n), those of the members' graph come first and the rest are NaN.
    All are NaN where a member's position is not finite.
    """
    check_weight(weight)
    points = np.asarray(positions, float)
    count = points.shape[-2]
    member = np.broadcast_to(np.asarray(True if linked is None else linked, bool), points.shape[:-1])
    finite = np.isfinite(points).all(axis=-1)
    points = np.where(finite[..., None], points, 0.0)

    squared = np.square(points[..., :, None, :] - points[..., None, :, :]).sum(axis=-1)
    closeness = np.maximum(1 - squared / link_range**2, 0.0)
    adjacency = np.expm1(closeness**2 if weight == "smooth" else closeness)
    adjacency *= member[..., :, None] & member[..., None, :] & ~np.eye(count, dtype=bool)
    # No eigenvalue reaches 2n, so this diagonal sorts the outsiders last.
    degree = np.where(member, adjacency.sum(axis=-1), 4.0 * count)
    values = np.linalg.eigvalsh(degree[..., None] * np.eye(count) - adjacency)

    known = (finite | ~member).all(axis=-1, keepdims=True)
    return np.where(known & (np.arange(count) < member.sum(axis=-1, keepdims=True)), values, np.nan)
