"""Extended class-K functions: continuous, strictly increasing and 0 at 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from filter.constraint import Array

LINEAR, CUBIC, TANH = range(3)  # the forms that compiled code knows

_PROBES = np.array([-1.0, -0.1, -0.01, 0.0, 0.01, 0.1, 1.0])


@dataclass(frozen=True)
class ClassK:
    """α, applied to each element of an array."""

    function: Callable[[Array], Array]
    known: tuple[int, float] | None = None  # its form and gain, unless it is a user's

    def __call__(self, values: Array) -> Array:
        return self.function(values)


Alpha = float | ClassK | Callable[[float], float]  # a number c stands for α(s) = c·s


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}")


def require_not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {value!r}")


def _cubic(gain: float, values: Array) -> Array:
    return gain * values**3


def _tanh(gain: float, values: Array) -> Array:
    return gain * np.tanh(values)


def _one_at_a_time(alpha: Callable[[float], float], values: Array) -> Array:
    return np.vectorize(alpha, otypes=[float])(values)


def linear(gain: float = 1.0) -> ClassK:
    """α(s) = gain·s."""
    require_positive(gain=gain)
    return ClassK(partial(np.multiply, gain), (LINEAR, gain))


def cubic(gain: float = 1.0) -> ClassK:
    """α(s) = gain·s³: bold far from the boundary, slow near it."""
    require_positive(gain=gain)
    return ClassK(partial(_cubic, gain), (CUBIC, gain))


def tanh(gain: float = 1.0) -> ClassK:
    """α(s) = gain·tanh(s): no eigenvalue falls faster than `gain`."""
    require_positive(gain=gain)
    return ClassK(partial(_tanh, gain), (TANH, gain))


def as_class_k(alpha: Alpha) -> ClassK:
    """A user's function need take only one number at a time. It is spot-checked on [−1, 1]."""
    if isinstance(alpha, ClassK):
        return alpha
    if isinstance(alpha, Real):
        return linear(float(alpha))
    if not callable(alpha):
        raise ValueError(
            f"alpha must be a gain or a function, not {alpha!r}; Exponential takes a gain for each row"
        )
    function = partial(_one_at_a_time, alpha)
    samples = function(_PROBES)
    # A steep function that saturates is flat in floating point, so only its sign is held strictly.
    increasing = (np.diff(samples) >= 0).all() and (samples * _PROBES > 0)[_PROBES != 0].all()
    if not increasing or abs(samples[_PROBES == 0][0]) > 1e-12:
        raise ValueError(f"alpha must increase and be 0 at 0, but maps {_PROBES} to {samples}")
    return ClassK(function)
