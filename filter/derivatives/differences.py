"""Central differences, whose steps grow with the rounding error of the function and of its arguments.

With float64 near the origin the steps are fixed, and suit functions that vary over distances from about 0.01 to 100.
Otherwise they climb a ladder, and each entry stops at the first rung where the next differs by more than rounding.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from filter.constraint import Array

Sample = Callable[
    [Array], Array
]  # from (count, n) to (count, ...); it raises ValueError where it is undefined

FLOAT64 = float(np.finfo(float).eps)

_FIRST_STEP, _SECOND_STEP = 1e-5, 2e-4
_NEAR, _SOON = 1e3, 1e4  # the largest coordinate and time for which fixed steps serve
_RUNG, _RUNGS = 3.0, 14
_ENOUGH = 1e-7  # rounding, as a share of the derivative, at which the ladder ends
_PROBES, _PROBE_STEPS = 17, (1e-5, 1e-3)
_SUSPICIOUS = 1e3  # times the noise of float64


class Expansion(NamedTuple):
    value: Array  # (batch, ...)
    slopes: Array  # (batch, axes, ...)
    curvature: Array  # (batch, ...)
    slope_error: Array | float = 0.0  # from rounding, in the shape of `slopes`


def differentiate(
    sample: Sample, points: Array, axes: Array, heading: Array | None, precision: float = FLOAT64
) -> Expansion:
    """The value, the slopes along `axes` (k, n) and the second derivative along `heading` (batch, n).

    `points` is (batch, n), with the time last. `precision` is the function's relative rounding error.
    """
    used = axes.any(axis=0) if heading is None else axes.any(axis=0) | heading.any(axis=0)
    *sizes, time = (np.abs(points).max(axis=0) * used).tolist()
    if (size := max(sizes)) > _NEAR or time > _SOON or precision > FLOAT64:
        return _on_a_ladder(sample, points, axes, heading, precision)
    batch, count, reach = len(points), len(axes), max(1.0, 0.01 * size)
    offsets = np.zeros((batch, 1 + 2 * count + 2 * (heading is not None), points.shape[1]))
    offsets[:, 1 : 1 + count] = _FIRST_STEP * reach * axes
    offsets[:, 1 + count : 1 + 2 * count] = -offsets[:, 1 : 1 + count]
    if heading is not None:
        step = _SECOND_STEP * reach / _speeds(heading)
        offsets[:, -2] = step[:, None] * heading
        offsets[:, -1] = -offsets[:, -2]
    samples = _around(sample, points, offsets)
    value = samples[:, 0]
    slopes = (samples[:, 1 : 1 + count] - samples[:, 1 + count : 1 + 2 * count]) / (2 * _FIRST_STEP * reach)
    if heading is None:
        return Expansion(value, slopes, np.zeros_like(value))
    return Expansion(value, slopes, (samples[:, -2] + samples[:, -1] - 2 * value) / _spread(step**2, value))


def _speeds(heading: Array) -> Array:
    return np.sqrt((heading**2).sum(axis=1) + 1e-12)


def _around(sample: Sample, points: Array, offsets: Array) -> Array:
    samples = sample((points[:, None] + offsets).reshape(-1, points.shape[1]))
    return samples.reshape(len(points), -1, *samples.shape[1:])


def _spread(factors: Array, like: Array) -> Array:
    return factors.reshape(factors.shape + (1,) * (like.ndim - factors.ndim))


def _slopes(sample: Sample, points: Array, axes: Array, steps: Array) -> Array:
    """`steps` is (batch, k)."""
    offsets = steps[..., None] * axes
    ahead, behind = np.split(_around(sample, points, np.concatenate([offsets, -offsets], axis=1)), 2, axis=1)
    return (ahead - behind) / _spread(2 * steps, ahead)


def _curvature(sample: Sample, points: Array, value: Array, heading: Array, steps: Array) -> Array:
    """(batch, 1, ...), for `steps` (batch, 1)."""
    offsets = (steps * heading)[:, None]
    ends = _around(sample, points, np.concatenate([offsets, -offsets], axis=1))
    return ((ends.sum(axis=1) - 2 * value) / _spread(steps[:, 0] ** 2, value))[:, None]


def _on_a_ladder(
    sample: Sample, points: Array, axes: Array, heading: Array | None, precision: float
) -> Expansion:
    value, every = sample(points), np.eye(points.shape[1])
    grain = precision * np.abs(points)  # the least change that each argument can make
    finest = np.maximum(_FIRST_STEP, 16 * grain)
    rough = _slopes(sample, points, every, finest)
    noise = precision * np.abs(value) + (np.abs(rough) * _spread(grain, rough)).sum(axis=1)
    slopes, error = np.zeros((2, len(points), 0, *value.shape[1:]))
    if len(axes):
        slopes, error = _climb(partial(_slopes, sample, points, axes), finest @ axes.T, noise, 1)
    if heading is None:
        return Expansion(value, slopes, np.zeros_like(value), error)
    steps = np.maximum(_SECOND_STEP, (finest * (heading != 0)).max(axis=1)) / _speeds(heading)
    curvature, _ = _climb(partial(_curvature, sample, points, value, heading), steps[:, None], 4 * noise, 2)
    return Expansion(value, slopes, curvature[:, 0], error)


def _climb(estimate: Callable[[Array], Array], steps: Array, noise: Array, order: int) -> tuple[Array, Array]:
    """Estimates (batch, k, ...) from ever longer `steps` (batch, k), and the rounding error of each."""
    best = estimate(steps)
    error = noise[:, None] / _spread(steps**order, best)
    climbing = np.ones(best.shape, np.bool_)
    for _ in range(_RUNGS):
        climbing &= error > _ENOUGH * np.abs(best).max(axis=1, keepdims=True)
        if not climbing.any():
            break
        steps = _RUNG * steps
        try:
            wider = estimate(steps)
        except ValueError:  # the steps have left its domain
            break
        climbing &= np.abs(wider - best) <= error
        best, error = np.where(climbing, wider, best), np.where(climbing, error / _RUNG**order, error)
    return best, error


def measured_precision(sample: Sample, point: Array, moving: Array) -> float:
    """The relative rounding error that the function shows near `point`, along the entries that are `moving`.

    A fourth difference of a smooth function is all noise. Their median ignores a kink.
    """
    direction = moving * np.sqrt(np.arange(2, len(point) + 2) / math.pi) / math.sqrt(len(point))
    for step in _PROBE_STEPS:
        offsets = step * (np.arange(_PROBES) - _PROBES // 2)[:, None] * direction
        values = sample(point + offsets).reshape(_PROBES, -1)
        if np.ptp(values, axis=0).any():
            break
    noise = np.median(np.abs(np.diff(values, 4, axis=0)), axis=0) / 2
    slope = np.ptp(values, axis=0) / (step * _PROBES)
    # Terms that cancel are as large as the function's values one unit away.
    terms = np.abs(values).max() + slope.max() * max(np.abs(point * moving).max(), 1.0)
    precision = float(noise.max() / terms) if terms else 0.0
    return precision if precision > _SUSPICIOUS * FLOAT64 else FLOAT64
