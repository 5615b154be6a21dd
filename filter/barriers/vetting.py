"""Checks on a filter's first call, for mistakes after which every answer would be `ok` and none of them safe."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from filter.barriers.base import BaseBarrier, MatrixBarrier
from filter.barriers.function import Barrier
from filter.constraint import Array
from filter.derivatives.user_function import Params
from filter.system import System

Flags = NDArray[np.bool_]

_PROBES = (1e-3, 1e-2, 0.1, 1.0)  # how far from the state, in its own units
_STEPS = (1e-5, 1e-3, 1e-7, 1e-1, 1e-9)  # of differences; one of them suits a function of any scale
_WRONG = 1e-3  # share of an entry's largest slope


def check_reach(barrier: BaseBarrier, system: System, x: Array, time: float, params: Params) -> bool:
    """Raise if a row drifts, and the input steers it neither here nor nearby. False if this state does not tell.

    One state is not enough: a unicycle that runs along a wall cannot steer towards it just then. In an OR or a
    matrix the input can make up for such a row, so there it is enough that it steers another.
    """
    order, leaves = barrier.condition.order, barrier.leaves()

    def survey(state: Array, now: float) -> Flags:
        """For each row: whether it varies with the state, whether the input steers it, and whether it drifts."""
        motion = system.motion(state, now, order, params)
        first = motion if order == 1 else system.motion(state, now, 1, params)
        rows = [(*leaf.reach(motion), np.ravel(leaf.jet(first, 1).rate.any(axis=(0, 3)))) for leaf in leaves]
        return np.array([*np.hstack(rows), [np.any(first.steering)] * sum(len(row[0]) for row in rows)])

    varies, steered, drifts, powered = found = survey(x, time)
    for state, later in _nearby(x, time) if (varies & ~steered).any() else ():
        with suppress(ValueError):  # it is outside the domain
            found[1:] |= survey(state, later)[1:]
    diagonal = not barrier.condition.rank and all(
        leaf.matrices(x[None], np.array([time])).shape[-1] == 1 for leaf in leaves
    )
    stranded = (
        np.flatnonzero(varies & drifts & ~steered) if diagonal or not steered.any() else np.zeros(0, int)
    )
    if not (stranded.size and powered.any()):
        return bool(varies.any() and powered.any())
    which = f" (rows {stranded.tolist()})" if len(stranded) < len(varies) else ""
    where, advice = (
        ("Ḣ", "SecondOrder or SecondOrderIndefinite serves relative degree two")
        if order == 1
        else ("Ḧ", "its relative degree is over two, which HighOrder serves")
    )
    if lifted := getattr(barrier, "degree", 0):
        where, advice = f"H's derivative of order {lifted}", "HighOrder needs a gain for each order"
    raise barrier.error(f"the input does not appear in {where}{which}; {advice}")


def _nearby(x: Array, time: float) -> Iterator[tuple[Array, float]]:
    random = np.random.default_rng(0)
    return ((x + distance * random.uniform(-1, 1, len(x)), time + distance) for distance in _PROBES)


def check_given_derivative(leaf: MatrixBarrier, x: Array, time: float) -> None:
    """Raise if it is wrong at two states nearby. The state itself may lie on a kink, or on a line of symmetry."""
    if isinstance(leaf, Barrier) and leaf._derivative:
        faults = [_fault(leaf, np.append(leaf._read(state[None]), time)) for state, _ in _nearby(x, time)]
        if sum(map(bool, faults)) >= 2:
            raise leaf.error(max(faults, key=len))


def _fault(leaf: Barrier, point: Array) -> str:
    """Empty if some step agrees with the derivative, or if no two steps agree with each other."""
    axes, estimates = np.eye(len(point))[:-1], list[Array]()
    with suppress(ValueError), np.errstate(all="ignore"):
        given = np.asarray(leaf._gradient(point[None]))[0]
        wrong = np.ones(given.shape[1:], bool)
        for step in _STEPS:
            with suppress(ValueError):
                estimates.append(
                    (leaf._sample(point + step * axes) - leaf._sample(point - step * axes)) / (2 * step)
                )
                if not (wrong := wrong & _differ(given, estimates[-1])).any():
                    return ""
        for k, expected in enumerate(estimates):
            for other in estimates[:k]:
                if (sure := wrong & ~_differ(expected, other) & expected.any(axis=0)).any():
                    gaps = np.abs(given - expected) * sure
                    axis, block, row, column = worst = np.unravel_index(gaps.argmax(), gaps.shape)
                    turned = len(given) == len(given[0]) and not _differ(given.swapaxes(0, 1), expected).any()
                    return (
                        f"near the first state, ∂H[{block + row}, {block + column}]/∂x[{axis}] is given as "
                        f"{given[worst]:.6g}, but differences give {expected[worst]:.6g}"
                        + "; derivative(x)[i] must be ∂H/∂xᵢ, so transpose it"
                        * turned
                    )
    return ""


def _differ(one: Array, other: Array) -> Flags:
    """For each entry of H."""
    scale = np.maximum(np.abs(one), np.abs(other)).max(axis=0)
    return np.asarray(np.abs(one - other).max(axis=0) > _WRONG * scale + 1e-9 * scale.max())
