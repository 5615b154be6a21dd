"""Central differences. The steps suit functions that vary over distances from about 0.01 to 100."""

from collections.abc import Callable

import numpy as np

from filter.constraint import Array

_FIRST_STEP = 1e-5
_SECOND_STEP = 2e-4


def _reach(x: Array) -> float:
    return max(1.0, 0.01 * float(np.abs(x).max()))


def directional(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    """D function(x) · direction."""
    step = _FIRST_STEP * _reach(x) / (float(np.linalg.norm(direction)) or 1.0)
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def differentiate(
    sample: Callable[[Array], Array], points: Array, axes: Array, heading: Array | None
) -> tuple[Array, Array, Array]:
    """The value, the slopes along `axes` (k, n) and the second derivative along `heading` (batch, n).

    `points` is (batch, n), with the time last. One call of `sample` maps (count, n) to (count, q, p, p).
    """
    batch, count = len(points), len(axes)
    reach = _reach(points[:, :-1])
    offsets = np.zeros((batch, 1 + 2 * count + 2 * (heading is not None), points.shape[1]))
    offsets[:, 1 : 1 + count] = _FIRST_STEP * reach * axes
    offsets[:, 1 + count : 1 + 2 * count] = -offsets[:, 1 : 1 + count]
    if heading is not None:
        step = _SECOND_STEP * reach / np.sqrt((heading**2).sum(axis=1, keepdims=True) + 1e-12)
        offsets[:, -2] = step * heading
        offsets[:, -1] = -offsets[:, -2]
    samples = sample((points[:, None] + offsets).reshape(-1, points.shape[1]))
    samples = samples.reshape(batch, -1, *samples.shape[1:])
    value = samples[:, 0]
    slopes = (samples[:, 1 : 1 + count] - samples[:, 1 + count : 1 + 2 * count]) / (2 * _FIRST_STEP * reach)
    if heading is None:
        return value, slopes, np.zeros_like(value)
    return value, slopes, (samples[:, -2] + samples[:, -1] - 2 * value) / step[:, :, None, None] ** 2
