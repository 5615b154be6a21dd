"""Conditions that are weighed against the cost, and never make a problem infeasible."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from filter.barriers.base import BaseBarrier, Formula
from filter.barriers.function import Barrier
from filter.conditions.base import Condition
from filter.conditions.class_k import require_positive
from filter.conditions.jet import Jet, Motion
from filter.constraint import Array

AnyBarrier = TypeVar("AnyBarrier", bound=BaseBarrier)


def soft(barrier: AnyBarrier, penalty: float) -> AnyBarrier:
    """A copy whose condition may fall short by δ, which adds penalty·δ² to the cost. It guarantees nothing."""
    require_positive(penalty=penalty)
    softened = copy.copy(barrier)
    softened.penalty = penalty
    return softened


class Lyapunov(Barrier):
    """A control Lyapunov function as the soft barrier H = −V: with Exponential(c), V̇ ⪯ −cV + δ·I.

    V is a number, a vector or a symmetric matrix. The other keywords are Barrier's, with `derivative` that of V.
    """

    def __init__(
        self,
        V: Callable[..., ArrayLike],
        condition: Condition | None = None,
        *,
        penalty: float,
        **keywords: Any,
    ) -> None:
        require_positive(penalty=penalty)
        super().__init__(V, condition, **keywords)
        self.penalty = penalty

    def _formula(self) -> Formula | None:
        formula = super()._formula()
        return formula and formula._replace(sign=-1.0)

    def _matrices(self, x: Array, time: Array) -> Array:
        return -super()._matrices(x, time)

    def _integrator_jet(self, motion: Motion, order: int) -> Jet:
        return Jet(*(-part for part in super()._integrator_jet(motion, order)))
