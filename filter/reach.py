"""Refuses a barrier that the input cannot steer: its condition would be met, or not, whatever the filter did."""

import numpy as np

from filter.barrier import BaseBarrier, MatrixBarrier
from filter.constraint import Array
from filter.system import System
from filter.user_function import Params

_PROBES = (1e-3, 1e-2, 0.1, 1.0)  # how far from the state, in its own units


def check_reach(barrier: BaseBarrier, system: System, x: Array, time: float, params: Params) -> bool:
    """Raise if some row of it varies with the state, and the input steers it neither here nor nearby.

    One state is not enough: a unicycle that runs along a wall cannot steer towards it just then. False if this state
    does not tell.
    """
    order = barrier.condition.order
    # A list, so that each is checked.
    return all([_check(leaf, order, system, x, time, params) for leaf in barrier.leaves()])  # noqa: C419


def _check(leaf: MatrixBarrier, order: int, system: System, x: Array, time: float, params: Params) -> bool:
    varies, steered = leaf.reach(system.motion(x, time, order, params))
    random, powered = np.random.default_rng(0), False
    for distance in _PROBES if (varies & ~steered).any() else ():
        try:
            state, later = x + distance * random.uniform(-1, 1, len(x)), time + distance
            steered = steered | leaf.reach(system.motion(state, later, order, params))[1]
            powered |= bool(np.any(system.motion(state, later, 1, params).steering))
        except ValueError:  # it is outside the domain
            continue
    if not (stranded := np.flatnonzero(varies & ~steered)).size or not powered:
        return bool(steered.any()) and not stranded.size
    which = f" (rows {stranded.tolist()})" if len(stranded) < len(varies) else ""
    advice = (
        "SecondOrder or SecondOrderIndefinite serves relative degree two"
        if order == 1
        else "its relative degree is over two"
    )
    raise leaf.error(f"the input does not appear in {'Ḣ' if order == 1 else 'Ḧ'}{which}; {advice}")
