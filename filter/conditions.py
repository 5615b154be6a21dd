"""Barrier conditions: the inequalities on the input that keep a barrier's safe set invariant.

λ₁ ≤ … ≤ λₚ are the eigenvalues of H. docs/library.md has the bound that each condition gives, and the proofs
of those that are not the paper's.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from filter.class_k import Alpha, as_class_k, require_not_negative, require_positive
from filter.constraint import Array
from filter.jet import Inequality, Jet, from_spectrum, largest, smallest, times_identity

C_PERP = 10.0  # 1/s; more rounds a corner tighter, but with a steeper change in the command


class Condition(ABC):
    order: ClassVar[int] = 1  # how often H is differentiated before the input appears
    indefinite: ClassVar[bool] = False  # keeps λₚ ≥ 0 in place of H ⪰ 0
    blockwise: ClassVar[bool] = False  # treats each diagonal block as a barrier of its own

    @abstractmethod
    def inequalities(self, jet: Jet) -> list[Inequality]: ...

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Keep at least one of several matrices positive semidefinite."""
        raise ValueError(f"{type(self).__name__} takes an OR of scalar barriers only")


class Exponential(Condition):
    """Ḣ ⪰ −c·H."""

    blockwise = True

    def __init__(self, c: float = 1.0) -> None:
        require_positive(c=c)
        self._c = c

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [Inequality(jet.rate + self._c * jet.H, jet.gain)]


class WithClassK(Condition):
    def __init__(self, alpha: Alpha = 1.0) -> None:
        self._alpha = as_class_k(alpha)

    def _of_matrix(self, H: Array) -> Array:
        """α(H) = V α(Λ) Vᵀ."""
        if H.shape[-1] == 1:
            return self._alpha(H)
        values, vectors = np.linalg.eigh(H)
        return from_spectrum(self._alpha(values), vectors)


class General(WithClassK):
    """Ḣ ⪰ −α(H), with α applied to the eigenvalues. For a scalar or diagonal H this is the CBF-QP."""

    blockwise = True

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [Inequality(jet.rate + self._of_matrix(jet.H), jet.gain)]


class Nested(WithClassK):
    """Vⱼᵀ Ḣ Vⱼ ⪰ −α(λⱼ) I for each j, where Vⱼ holds the j lowest eigenvectors: p LMIs."""

    blockwise = True

    def inequalities(self, jet: Jet) -> list[Inequality]:
        values, vectors = np.linalg.eigh(jet.H)
        bounds = self._alpha(values)
        rate = vectors.swapaxes(-1, -2) @ jet.rate @ vectors
        gain = vectors.swapaxes(-1, -2)[:, None] @ jet.gain @ vectors[:, None]
        return [
            Inequality(rate[..., :j, :j] + bounds[..., j - 1, None, None] * np.eye(j), gain[..., :j, :j])
            for j in range(1, values.shape[-1] + 1)
        ]


class _WithGap(WithClassK):
    def __init__(self, alpha: Alpha = 1.0, c_perp: float = C_PERP) -> None:
        super().__init__(alpha)
        require_not_negative(c_perp=c_perp)
        self._c_perp = c_perp


class SmallestEigenvalue(_WithGap):
    """Ḣ ⪰ −α(λ₁) I − c⊥ (H − λ₁ I)."""

    def inequalities(self, jet: Jet) -> list[Inequality]:
        low = smallest(jet.H)
        shift = times_identity(self._alpha(low) - self._c_perp * low, jet.H)
        return [Inequality(jet.rate + self._c_perp * jet.H + shift, jet.gain)]


class Indefinite(_WithGap):
    """Ḣ ⪰ −α(λₚ) I − c⊥ (λₚ I − H)."""

    indefinite = True

    def inequalities(self, jet: Jet) -> list[Inequality]:
        top = largest(jet.H)
        shift = times_identity(self._alpha(top) + self._c_perp * top, jet.H)
        return [Inequality(jet.rate - self._c_perp * jet.H + shift, jet.gain)]

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Ḣₖ ⪰ −α(Hₖ + gₖ I) − c⊥ gₖ I, where gₖ is how far λ₁(Hₖ) lies under the best of them."""
        found = []
        for jet, gap in zip(jets, _gaps([smallest(jet.H) for jet in jets]), strict=True):
            lift = times_identity(gap, jet.H)
            found.append(Inequality(jet.rate + self._of_matrix(jet.H + lift) + self._c_perp * lift, jet.gain))
        return found


class SecondOrder(Condition):
    """Ψ̇ ⪰ −c₂Ψ with Ψ = Ḣ + c₁H, for relative degree two. It keeps H ⪰ 0 from where H ⪰ 0 and Ψ ⪰ 0."""

    order = 2
    blockwise = True

    def __init__(self, c1: float = 1.0, c2: float = 2.0) -> None:
        require_positive(c1=c1, c2=c2)
        self._c1, self._c2 = c1, c2

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [Inequality(self._damped(jet) + self._c1 * self._c2 * jet.H, jet.gain)]

    def _damped(self, jet: Jet) -> Array:
        return jet.curvature + (self._c1 + self._c2) * jet.rate


class SecondOrderIndefinite(SecondOrder):
    """Ḧ + (c₁ + c₂) Ḣ ⪰ −c₁c₂ λₚ I − c₂c⊥ (λₚ I − H), for relative degree two.

    It keeps λₚ ≥ 0 from where λₚ ≥ 0 and λ̇ₚ + c₁λₚ ≥ 0. The plain recursion would not: λₚ(Ψ) ≥ 0 may hold
    along another eigenvector than H's top one.
    """

    indefinite = True
    blockwise = False

    def __init__(self, c1: float = 1.0, c2: float = 2.0, c_perp: float = C_PERP) -> None:
        super().__init__(c1, c2)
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
        depths = [np.minimum(smallest(jet.H), smallest(jet.H + jet.rate / self._c1)) for jet in jets]
        return [
            Inequality(own.offset + times_identity(self._lift * gap, jet.H), own.gain)
            for jet, gap in zip(jets, _gaps(depths), strict=True)
            for own in SecondOrder.inequalities(self, jet)
        ]


def _gaps(depths: Sequence[Array]) -> Array:
    stacked = np.array(depths)
    return stacked.max(axis=0) - stacked
