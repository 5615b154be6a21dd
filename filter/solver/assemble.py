"""Writes a sample into a problem's table, and zeroes what is only rounding.

The solver takes every constraint at its word, whatever its scale, so sin(π) must not pass for a slope.
"""

import numpy as np

from filter.constraint import Array
from filter.solver.compiling.jit import kernel
from filter.solver.compiling.loops import INTEGER, MATRIX, VECTOR, exported, loop
from filter.solver.kernels.layout import Record
from filter.solver.kernels.vectors import add, combine, largest
from filter.solver.problem import BY_INPUT, BY_STATE, FIXED, OFFSET, SLOPES, VALUE

_ROUNDING = 4 * float(np.finfo(float).eps)
_ASYMMETRY = 1e-9  # of a matrix's largest entry


@exported(MATRIX, MATRIX, INTEGER, INTEGER, VECTOR, VECTOR, MATRIX)
def steer(table: Array, terms: Array, start: int, stop: int, x: Array, drift: Array, steering: Array) -> None:
    """Turn slopes in the state into slopes in the inputs, for these columns. table[0] holds their rates of change."""
    (states, inputs), value, rate = steering.shape, terms[VALUE][start:stop], table[0][start:stop]
    summands, steepest = np.zeros(stop - start), np.zeros(stop - start)
    for i in range(states):
        slopes, far = terms[SLOPES + i][start:stop], abs(x[i])
        for e in range(len(slopes)):
            slope = abs(slopes[e])
            summands[e] += slope * far
            steepest[e] = slope if slope > steepest[e] else steepest[e]
    fastest = largest(drift)
    for e in range(len(value)):  # multiplying keeps what is not finite
        value[e] *= abs(value[e]) > _ROUNDING * summands[e]
        rate[e] *= abs(rate[e]) > _ROUNDING * steepest[e] * fastest
    for k in range(inputs):
        gain, reach = table[1 + k][start:stop], largest(steering[:, k])
        gain[:] = 0.0
        combine(gain, steering[:, k], terms[SLOPES:], start)
        for e in range(len(gain)):
            gain[e] *= abs(gain[e]) > _ROUNDING * steepest[e] * reach


@kernel
def is_finite(values: Array) -> bool:
    spoilt = 0.0
    for k in range(len(values)):
        spoilt += 0.0 * values[k]
    return spoilt == 0.0


@kernel
def _symmetrise(entries: Array, size: int) -> bool:
    """False if that takes more than rounding."""
    allowed, was = _ASYMMETRY * largest(entries), True
    for i in range(size):
        for j in range(i):
            upper, lower = entries[j * size + i], entries[i * size + j]
            was &= abs(upper - lower) <= allowed
            entries[j * size + i] = entries[i * size + j] = 0.5 * (upper + lower)
    return was


@kernel
def _excuse_constants(table: Array, start: int, stop: int) -> None:
    """A row without a slope holds if it misses by the rounding of its constraint's other rows."""
    noise = _ROUNDING * largest(table[0][start:stop])
    for e in range(start, stop):
        if -noise < table[0, e] < 0.0 and largest(table[1:, e]) == 0.0:
            table[0, e] = 0.0


@loop
def assemble(table: Array, pieces: Record, gains: Array, x: Array, f: Array, g: Array, terms: Array) -> bool:
    """False if a matrix is not symmetric, or a number overflows."""
    sound = True
    for piece in pieces:
        start, stop, size = piece["start"], piece["stop"], piece["size"]
        for k in range(
            1 + g.shape[1] if piece["source"] == BY_INPUT else 1 if piece["source"] == BY_STATE else 0
        ):
            table[k][start:stop] = 0.0
            add(table[k][start:stop], 1.0, terms[OFFSET + k][start:stop])
        if piece["source"] == BY_STATE:
            for line in range(SLOPES + len(x) if size else 0):
                sound &= line == OFFSET or _symmetrise(terms[line][start:stop], size)
            combine(table[0][start:stop], f, terms[SLOPES:], start)
            steer(table, terms, start, stop, x, f, g)
            for e in range(start, stop):
                table[0, e] += gains[e] * terms[VALUE, e]
        if piece["source"] != FIXED:
            _symmetrise(table[0][start:stop], size)
        if size == 0:
            _excuse_constants(table, start, stop)
    return sound and is_finite(table.reshape(table.size))
