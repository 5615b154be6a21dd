"""How deep inside a safe set a path stays, between its samples too.

Over a piece of the path H is taken to be quadratic in time. It then stays in the convex hull of three matrices: its
values at the ends, and a control point. The smallest eigenvalue is concave, so it is least at one of those three.
"""

import numpy as np

from filter.barriers.base import BaseBarrier, MatrixBarrier
from filter.barriers.boolean import AllOf, AtLeast
from filter.barriers.lifting import levels
from filter.conditions.base import Condition
from filter.constraint import Array
from filter.derivatives.user_function import Params
from filter.system import System

PIECES, START, END = slice(-2), -2, -1  # the places in what `depths` gives


def depths(
    barrier: BaseBarrier,
    system: System,
    points: Array,
    condition: Condition | None,
    step: float,
    params: Params,
) -> Array:
    """For `points` (paths, 2·pieces + 1, n + 1), an array (paths, pieces + 2, rows).

    It holds a lower bound on each piece, and then the depths at the path's start and at its end. With a `condition` of
    a higher order, those two also count how fast the state approaches. Only a diagonal H ⪰ 0 has several rows.
    """
    if not isinstance(barrier, MatrixBarrier):
        assert isinstance(barrier, AllOf | AtLeast)
        members = [
            depths(each, system, points, condition, step, params).min(axis=2) for each in barrier.members
        ]
        return np.sort(members, axis=0)[-barrier.least, ..., None]
    flat, rank = points.reshape(-1, points.shape[2]), barrier.condition.rank
    H = barrier.matrices(flat[:, :-1], flat[:, -1])
    H = H.reshape(*points.shape[:2], *H.shape[1:])
    first, middle, last = H[:, :-1:2], H[:, 1::2], H[:, 2::2]
    hull, ends = np.array([first, 2 * middle - (first + last) / 2, last]), H[None, :, [0, -1]]
    if condition and condition.order > 1:
        gains = [gain if gain.size == H[0, 0, ..., 0].size else gain.min() for gain in condition.gains[:-1]]
        found = levels(barrier, system, gains, points[:, [0, -1]].reshape(-1, points.shape[2]), step, params)
        ends = np.reshape(found, (-1, *ends.shape[1:]))
    return np.concatenate([_least(hull, rank, [first, middle, last]), _least(ends, rank, [ends[0]])], axis=1)


def _least(corners: Array, rank: int, guides: list[Array]) -> Array:
    """A lower bound on the deciding eigenvalue of any mix of the `corners` (count, ..., q, p, p).

    The rank-th largest eigenvalue is at least the smallest on any `rank` directions, such as a guide's top ones.
    """
    if corners.shape[-1] == 1:
        rows = corners[..., 0, 0].min(axis=0)
        return np.sort(rows, axis=-1)[..., -rank, None] if rank else rows
    if rank:
        vectors = np.linalg.eigh(np.array(guides))[1][:, None, ..., -rank:]
        return (
            np.linalg.eigvalsh(vectors.swapaxes(-1, -2) @ corners @ vectors)[..., 0].min(axis=1).max(axis=0)
        )
    return np.linalg.eigvalsh(corners)[..., 0].min(axis=0)
