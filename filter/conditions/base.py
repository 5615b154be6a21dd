"""What every condition does: turn H and its derivatives into inequalities that keep the safe set invariant.

λ₁ ≤ … ≤ λₚ are the eigenvalues of H. docs/library.md has the bound that each condition gives, and the proofs
of those that are not the paper's.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from filter.conditions.class_k import require_positive
from filter.conditions.jet import Inequality, Jet, ranked
from filter.constraint import Array

C_PERP = 10.0  # 1/s; more rounds a corner tighter, but with a steeper change in the command


class Condition(ABC):
    order: int = 1  # how often H is differentiated before the input appears
    rank: int = 0  # keeps the rank-th largest eigenvalue at or above 0; with 0, all of them
    blockwise: ClassVar[bool] = False  # treats each diagonal block as a barrier of its own
    gains: tuple[
        Array, ...
    ] = ()  # c₁, c₂, … in Ψₖ = Ψ̇ₖ₋₁ + cₖΨₖ₋₁, from Ψ₀ = H; each a number, or one for each row
    linear = False  # it asks only that the last Ψ is semidefinite

    @property
    def indefinite(self) -> bool:
        return self.rank > 0

    @abstractmethod
    def inequalities(self, jet: Jet) -> list[Inequality]: ...

    def misfit(self, size: int) -> str:
        """Why it cannot serve an H of this size, if it cannot."""
        if counts := [len(each) for each in self.gains if each.ndim and len(each) != size]:
            return f"its condition has {counts[0]} gains, but H has {size} rows"
        return f"H has fewer than {self.rank} eigenvalues" if size < self.rank else ""

    def decay(self, depth: Array) -> Array:
        """The fastest rate at which it lets a positive depth fall, or the slowest at which a negative one rises."""
        every = np.hstack(self.gains)
        return depth * np.where(depth > 0, every.max(), every.min())

    def depth(self, jet: Jet, rank: int) -> Array:
        """How safe a member of a Boolean is, whose own safe set is that of `rank`."""
        return ranked(jet.H, rank)

    def about(self, jet: Jet, rank: int, level: Array) -> Inequality:
        """What that member must meet, when the whole Boolean's depth is `level`."""
        raise ValueError(f"{type(self).__name__} takes an OR of scalar barriers only")

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Keep at least one of several matrices positive semidefinite."""
        raise ValueError(f"{type(self).__name__} takes an OR of scalar barriers only")


def as_gains(name: str, value: ArrayLike) -> Array:
    gains = np.array(value, float)
    if gains.ndim > 1 or not gains.size:
        raise ValueError(f"{name} must be a number, or one for each row, not {value!r}")
    for gain in gains.ravel().tolist():
        require_positive(**{name: gain})
    return gains


def per_entry(gains: Array, H: Array) -> Array:
    """Γ with Γ∘H = (CH + HC)/2, for C = diag(gains)."""
    if not gains.ndim:
        return gains
    rows = gains.reshape(*H.shape[-3:-1], 1)
    return (rows + rows.swapaxes(1, 2)) / 2


def gaps(depths: Sequence[Array]) -> Array:
    stacked = np.array(depths)
    return stacked.max(axis=0) - stacked
