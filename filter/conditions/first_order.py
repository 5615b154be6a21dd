"""The paper's conditions, for an input that appears in Ḣ."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from filter.conditions.base import C_PERP, Condition, as_gains, gaps, per_entry
from filter.conditions.class_k import LINEAR, Alpha, as_class_k, require_not_negative
from filter.conditions.jet import (
    Inequality,
    Jet,
    distance_from,
    from_spectrum,
    largest,
    ranked,
    smallest,
    times_identity,
)
from filter.constraint import Array

_ROUNDING = 1e-14


class Exponential(Condition):
    """Ḣ ⪰ −c·H. With a gain for each row, Ḣ ⪰ −(CH + HC)/2 for C = diag(c)."""

    blockwise = linear = True

    def __init__(self, c: ArrayLike = 1.0) -> None:
        self.gains = (as_gains("c", c),)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [Inequality(jet.rate + per_entry(self.gains[0], jet.H) * jet.H, jet.gain)]


class WithClassK(Condition):
    def __init__(self, alpha: Alpha = 1.0) -> None:
        self._alpha = as_class_k(alpha)
        if type(self) is General and self._alpha.known and self._alpha.known[0] == LINEAR:
            self.gains, self.linear = (np.array(self._alpha.known[1]),), True

    def decay(self, depth: Array) -> Array:
        return self._alpha(depth)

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
        for turned in (bounds, rate, gain):  # rounding must not pass for a constraint
            turned[np.abs(turned) < _ROUNDING * np.abs(turned).max()] = 0.0
        return [
            Inequality(rate[..., :j, :j] + bounds[..., j - 1, None, None] * np.eye(j), gain[..., :j, :j])
            for j in range(1, values.shape[-1] + 1)
        ]


class _WithGap(WithClassK):
    def __init__(self, alpha: Alpha = 1.0, c_perp: float = C_PERP) -> None:
        super().__init__(alpha)
        require_not_negative(c_perp=c_perp)
        self._c_perp = c_perp

    def about(self, jet: Jet, rank: int, level: Array) -> Inequality:
        """Ḣ ⪰ −α(m) I − c⊥ |H − m I|, for the level m."""
        relief = times_identity(self._alpha(level), jet.H) + self._c_perp * distance_from(jet.H, level)
        return Inequality(jet.rate + relief, jet.gain)


class SmallestEigenvalue(_WithGap):
    """Ḣ ⪰ −α(λ₁) I − c⊥ (H − λ₁ I)."""

    def inequalities(self, jet: Jet) -> list[Inequality]:
        low = smallest(jet.H)
        shift = times_identity(self._alpha(low) - self._c_perp * low, jet.H)
        return [Inequality(jet.rate + self._c_perp * jet.H + shift, jet.gain)]


class KthLargest(_WithGap):
    """Ḣ ⪰ −α(m) I − c⊥ |H − m I|, where m is the k-th largest eigenvalue. It keeps k of them at or above 0."""

    def __init__(self, k: int, alpha: Alpha = 1.0, c_perp: float = C_PERP) -> None:
        super().__init__(alpha, c_perp)
        if not isinstance(k, int | np.integer) or k < 1:
            raise ValueError(f"k must be a whole number from 1, not {k!r}")
        self.rank = int(k)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [self.about(jet, self.rank, ranked(jet.H, self.rank))]


class Indefinite(_WithGap):
    """Ḣ ⪰ −α(λₚ) I − c⊥ (λₚ I − H)."""

    rank = 1

    def inequalities(self, jet: Jet) -> list[Inequality]:
        top = largest(jet.H)
        shift = times_identity(self._alpha(top) + self._c_perp * top, jet.H)
        return [Inequality(jet.rate - self._c_perp * jet.H + shift, jet.gain)]

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Ḣₖ ⪰ −α(Hₖ + gₖ I) − c⊥ gₖ I, where gₖ is how far λ₁(Hₖ) lies under the best of them."""
        found = []
        for jet, gap in zip(jets, gaps([smallest(jet.H) for jet in jets]), strict=True):
            lift = times_identity(gap, jet.H)
            found.append(Inequality(jet.rate + self._of_matrix(jet.H + lift) + self._c_perp * lift, jet.gain))
        return found
