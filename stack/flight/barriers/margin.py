"""A margin in metres for a barrier whose H is not in metres."""

import numpy as np

from filter.barriers.base import BaseBarrier, MatrixBarrier
from filter.conditions.jet import Inequality, Motion, eigenvalues
from stack.arrays import Array


class WithMargin(BaseBarrier):
    """Lowers H by the most that a position error of `margin` can, to first order: margin · ‖Σ (∂ᵢH)²‖^½ · I.

    The shift is not differentiated. As it is never negative, the condition still implies H's own.
    """

    def __init__(self, barrier: MatrixBarrier, margin: float | Array) -> None:
        """`margin` is one for all, or (batch, 1) with one for each state."""
        super().__init__(barrier.name, barrier.condition, barrier.tier)
        self._barrier, self._margin = barrier, margin

    def widened(self, padding: Array) -> "WithMargin":
        return WithMargin(self._barrier, self._margin + padding)

    def values(self, x: Array, time: Array) -> Array:
        return self._barrier.values(x, time)

    def inequalities(self, motion: Motion) -> list[Inequality]:
        jet = self._barrier.jet(motion, self.condition.order)
        steepest = eigenvalues((jet.gain @ jet.gain).sum(axis=1))[..., -1]
        if not self.condition.blockwise:  # unequal shifts would change which block leads
            steepest = steepest.max(axis=1, keepdims=True)
        shift = (self._margin * np.sqrt(np.abs(steepest)))[..., None, None] * np.eye(jet.H.shape[-1])
        return self.condition.inequalities(jet._replace(H=jet.H - shift))
