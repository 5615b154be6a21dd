"""Takes a jet from the state's axes to the input's, and zeroes what is only rounding.

The solver takes every constraint at its word, whatever its scale, so sin(π) must not pass for a slope.
"""

import numpy as np

from filter.constraint import Array
from filter.jet import Jet, Motion
from filter.solver.loops import MATRIX, VECTOR, standalone

_ROUNDING = 4 * float(np.finfo(float).eps)


def steered(jet: Jet, motion: Motion, steering: Array) -> Jet:
    """For a jet whose gain is ∂H/∂x, and `steering` (n, m)."""
    (batch, size), shape = motion.x.shape, jet.H.shape
    # Copies, so that the kernel meets one kind of array and is never compiled again in a control loop.
    H, rate, gradient, x, drift, steering = (
        np.array(part, float, order="C")
        for part in (jet.H, jet.rate, jet.gain, motion.x, motion.drift, steering)
    )
    H, rate, gradient = H.reshape(batch, -1), rate.reshape(batch, -1), gradient.reshape(batch, size, -1)
    gain = np.matmul(gradient.swapaxes(1, 2), steering, order="C")
    for k in range(batch):
        drop_rounding(H[k], rate[k], gain[k], gradient[k], x[k], drift[k], steering)
    return Jet(
        H.reshape(shape),
        rate.reshape(shape),
        jet.curvature,
        gain.swapaxes(1, 2).reshape(batch, -1, *shape[1:]),
    )


@standalone(VECTOR, VECTOR, MATRIX, MATRIX, VECTOR, VECTOR, MATRIX)
def drop_rounding(
    H: Array, rate: Array, gain: Array, gradient: Array, x: Array, drift: Array, steering: Array
) -> None:
    """At one state, with gain = gradientᵀ·steering of shape (entries, m). What is not finite stays so."""
    (size, inputs), entries = steering.shape, len(H)
    terms, steepest, reach = np.zeros(entries), np.zeros(entries), np.zeros(inputs)
    fastest = largest = longest = 0.0
    for i in range(size):
        fastest, far = max(fastest, abs(drift[i])), abs(x[i])
        for entry in range(entries):
            slope = abs(gradient[i, entry])
            terms[entry] += slope * far
            steepest[entry] = slope if slope > steepest[entry] else steepest[entry]
        for k in range(inputs):
            weight = abs(steering[i, k])
            reach[k] = weight if weight > reach[k] else reach[k]
    for k in range(inputs):
        longest = max(longest, reach[k])
    for entry in range(entries):
        H[entry] *= abs(H[entry]) > _ROUNDING * terms[entry]
        rate[entry] *= abs(rate[entry]) > _ROUNDING * steepest[entry] * fastest
        largest = max(largest, steepest[entry])
    # One long loop, to learn that the many short ones have nothing to do.
    flat, noise, suspects = gain.reshape(gain.size), _ROUNDING * largest * longest, 0
    for k in range(len(flat)):
        suspects += (abs(flat[k]) <= noise) & (flat[k] != 0.0)
    for entry in range(entries if suspects else 0):
        for k in range(inputs):
            gain[entry, k] *= abs(gain[entry, k]) > _ROUNDING * steepest[entry] * reach[k]
