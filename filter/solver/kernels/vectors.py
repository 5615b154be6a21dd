"""Vectors of any length. Unlike those of dense.py, they need no padding at their ends."""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel


@kernel
def add(target: Array, weight: float, source: Array) -> None:
    for k in range(len(source) if weight != 0.0 else 0):
        target[k] += weight * source[k]


@kernel
def combine(target: Array, weights: Array, lines: Array, start: int) -> None:
    """target += Σₖ weights[k] lines[k, start:], four lines at a time, so that target is read and written less often."""
    whole = len(weights) - len(weights) % 4
    for k in range(0, whole, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        first, second, third, fourth = (
            lines[k][start:],
            lines[k + 1][start:],
            lines[k + 2][start:],
            lines[k + 3][start:],
        )
        for e in range(len(target) if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0 else 0):
            target[e] += a * first[e] + b * second[e] + c * third[e] + d * fourth[e]
    for k in range(whole, len(weights)):
        add(target, weights[k], lines[k][start : start + len(target)])


@kernel
def product(left: Array, right: Array) -> float:
    """Over the length of `right`."""
    total = 0.0
    for k in range(len(right)):
        total += left[k] * right[k]
    return total


@kernel
def largest(values: Array) -> float:
    found = 0.0
    for k in range(len(values)):
        found = abs(values[k]) if abs(values[k]) > found else found
    return found


@kernel
def norm(values: Array) -> float:
    """Without overflow."""
    size, squares = largest(values), 0.0
    for k in range(len(values)):
        squares += (values[k] / size) ** 2 if values[k] != 0.0 else 0.0
    return size * math.sqrt(squares)


@kernel
def rotate(first: Array, second: Array, cos: float, sin: float) -> None:
    for k in range(len(first)):
        first[k], second[k] = cos * first[k] + sin * second[k], cos * second[k] - sin * first[k]
