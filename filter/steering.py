"""Takes a jet from the state's axes to the input's, and zeroes what is only rounding.

The solver takes every constraint at its word, whatever its scale, so sin(π) must not pass for a slope.
"""

import numpy as np

from filter.constraint import Array
from filter.jet import Jet, Motion
from filter.jit import standalone

_ROUNDING = 4 * float(np.finfo(float).eps)


def steered(jet: Jet, motion: Motion, steering: Array) -> Jet:
    """For a jet whose gain is ∂H/∂x, and `steering` (n, m)."""
    (batch, size), shape = motion.x.shape, jet.H.shape
    # Copies, so that the kernel meets one kind of array and is never compiled again in a control loop.
    H, rate, gradient, *rest = (
        np.array(part, float, order="C")
        for part in (jet.H, jet.rate, jet.gain, motion.x, motion.drift, steering)
    )
    gain = _steer(H.reshape(batch, -1), rate.reshape(batch, -1), gradient.reshape(batch, size, -1), *rest)
    return Jet(H, rate, jet.curvature, gain.reshape(batch, -1, *shape[1:]))


@standalone
def _steer(H: Array, rate: Array, gradient: Array, x: Array, drift: Array, steering: Array) -> Array:
    size, inputs = steering.shape
    gain = np.zeros((len(H), inputs, H.shape[1]))
    for state in range(len(H)):
        for entry in range(H.shape[1]):
            terms = steepest = fastest = 0.0
            for i in range(size):
                slope = abs(gradient[state, i, entry])
                terms += slope * abs(x[state, i])
                steepest, fastest = max(steepest, slope), max(fastest, abs(drift[state, i]))
            H[state, entry] *= abs(H[state, entry]) > _ROUNDING * terms
            rate[state, entry] *= abs(rate[state, entry]) > _ROUNDING * steepest * fastest
            for k in range(inputs):
                total = reach = 0.0
                for i in range(size):
                    total += steering[i, k] * gradient[state, i, entry]
                    reach = max(reach, abs(steering[i, k]))
                gain[state, k, entry] = total * (abs(total) > _ROUNDING * steepest * reach)
    return gain
