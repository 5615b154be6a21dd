"""Conditions for an input that first appears in Ḧ, or later. They go beyond the paper."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from filter.conditions.base import C_PERP, Condition, as_gains, gaps, per_entry
from filter.conditions.class_k import require_not_negative
from filter.conditions.jet import Inequality, Jet, largest, smallest, times_identity
from filter.constraint import Array


class HighOrder(Condition):
    """Ψᵣ ⪰ 0 with Ψₖ = Ψ̇ₖ₋₁ + cₖΨₖ₋₁ and Ψ₀ = H, for relative degree r. It keeps H ⪰ 0 from where every Ψₖ ⪰ 0.

    `gains` are c₁ to cᵣ in 1/s. Each is a number, or one for each row of H.
    """

    blockwise = linear = True

    def __init__(self, *gains: ArrayLike) -> None:
        if not gains:
            raise ValueError("HighOrder needs a gain for each time that H is differentiated")
        self.gains = tuple(as_gains(f"c{k}", gain) for k, gain in enumerate(gains, 1))
        self.order = len(gains)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        raise ValueError("HighOrder needs the system's dynamics, so only SafetyFilter takes it")


class SecondOrder(Condition):
    """Ψ̇ ⪰ −c₂Ψ with Ψ = Ḣ + c₁H, for relative degree two. It keeps H ⪰ 0 from where H ⪰ 0 and Ψ ⪰ 0."""

    order = 2
    blockwise = linear = True

    def __init__(self, c1: ArrayLike = 1.0, c2: ArrayLike = 2.0) -> None:
        self.gains = self._c1, self._c2 = as_gains("c1", c1), as_gains("c2", c2)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        stiffness = per_entry(self._c1, jet.H) * per_entry(self._c2, jet.H)
        return [Inequality(self._damped(jet) + stiffness * jet.H, jet.gain)]

    def _damped(self, jet: Jet) -> Array:
        return jet.curvature + (per_entry(self._c1, jet.H) + per_entry(self._c2, jet.H)) * jet.rate


class SecondOrderIndefinite(SecondOrder):
    """Ḧ + (c₁ + c₂) Ḣ ⪰ −c₁c₂ λₚ I − c₂c⊥ (λₚ I − H), for relative degree two.

    It keeps λₚ ≥ 0 from where λₚ ≥ 0 and λ̇ₚ + c₁λₚ ≥ 0. The plain recursion would not: λₚ(Ψ) ≥ 0 may hold
    along another eigenvector than H's top one.
    """

    rank = 1
    blockwise = linear = False

    def __init__(self, c1: float = 1.0, c2: float = 2.0, c_perp: float = C_PERP) -> None:
        super().__init__(c1, c2)
        if self._c1.ndim or self._c2.ndim:
            raise ValueError("an OR compares its rows, so they share c1 and c2")
        require_not_negative(c_perp=c_perp)
        self._slack = c2 * c_perp
        self._lift = c2 * (c1 + c_perp)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        shift = times_identity(self._lift * largest(jet.H), jet.H)
        return [Inequality(self._damped(jet) - self._slack * jet.H + shift, jet.gain)]

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Ψ̇ₖ ⪰ −c₂Ψₖ − c₂(c₁ + c⊥) gₖ I. The gaps gₖ compare min(λ₁(Hₖ), λ₁(Ψₖ)/c₁).

        So a region takes over only when the system is inside it and slow enough to stay there.
        """
        depths = [self.depth(jet, 0) for jet in jets]
        return [
            Inequality(own.offset + times_identity(self._lift * gap, jet.H), own.gain)
            for jet, gap in zip(jets, gaps(depths), strict=True)
            for own in SecondOrder.inequalities(self, jet)
        ]

    def depth(self, jet: Jet, rank: int) -> Array:
        """min(h, h + ḣ/c₁): it is inside, and slow enough to stay there."""
        if rank == 0:
            return np.minimum(smallest(jet.H), smallest(jet.H + jet.rate / self._c1))
        if rank > 1:
            raise ValueError("KthLargest is of first order only; AtLeast counts barriers in either order")
        values, vectors = np.linalg.eigh(jet.H)
        rates = np.einsum("bqi,bqij,bqj->bq", vectors[..., -1], jet.rate, vectors[..., -1])
        leading = np.arange(len(values)), values[..., -1].argmax(axis=1)
        return values[..., -1][leading] + np.minimum(rates[leading] / self._c1, 0.0)

    def about(self, jet: Jet, rank: int, level: Array) -> Inequality:
        """Its own condition, relaxed by c₂(c₁ + c⊥) |depth − level|."""
        (own,) = self.inequalities(jet) if rank else SecondOrder.inequalities(self, jet)
        relief = times_identity(self._lift * np.abs(self.depth(jet, rank) - level), jet.H)
        return Inequality(own.offset + relief, own.gain)


class SecondOrderFaces(SecondOrderIndefinite):
    """For the outside of a polytope: `either`, with each face's half-space as a region.

    λₚ alone is the face that the system is furthest from, so it brakes for a corner that it would pass. This
    trusts any face that it is outside of, and slow enough to stay outside of. H's blocks must be 1 × 1.
    """

    def inequalities(self, jet: Jet) -> list[Inequality]:
        if jet.H.shape[-1] != 1:
            raise ValueError("SecondOrderFaces takes a polytope, and this H is not diagonal")
        depths = np.minimum(jet.H, jet.H + jet.rate / self._c1)
        (own,) = SecondOrder.inequalities(self, jet)
        return [Inequality(own.offset + self._lift * (depths.max(axis=1, keepdims=True) - depths), own.gain)]
