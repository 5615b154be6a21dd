"""Barrier conditions: the inequalities on the input that keep a barrier's safe set invariant.

λ₁ ≤ … ≤ λₚ are the eigenvalues of H. docs/library.md has the bound that each condition gives, and the proofs
of those that are not the paper's.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filter.class_k import LINEAR, Alpha, as_class_k, require_not_negative, require_positive
from filter.constraint import Array
from filter.jet import (
    Inequality,
    Jet,
    distance_from,
    from_spectrum,
    largest,
    ranked,
    smallest,
    times_identity,
)

_ROUNDING = 1e-14
C_PERP = 10.0  # 1/s; more rounds a corner tighter, but with a steeper change in the command


class Condition(ABC):
    order: ClassVar[int] = 1  # how often H is differentiated before the input appears
    rank: int = 0  # keeps the rank-th largest eigenvalue at or above 0; with 0, all of them
    blockwise: ClassVar[bool] = False  # treats each diagonal block as a barrier of its own

    @property
    def indefinite(self) -> bool:
        return self.rank > 0

    @abstractmethod
    def inequalities(self, jet: Jet) -> list[Inequality]: ...

    def misfit(self, size: int) -> str:
        """Why it cannot serve an H of this size, if it cannot."""
        return f"H has fewer than {self.rank} eigenvalues" if size < self.rank else ""

    def depth(self, jet: Jet, rank: int) -> Array:
        """How safe a member of a Boolean is, whose own safe set is that of `rank`."""
        return ranked(jet.H, rank)

    def about(self, jet: Jet, rank: int, level: Array) -> Inequality:
        """What that member must meet, when the whole Boolean's depth is `level`."""
        raise ValueError(f"{type(self).__name__} takes an OR of scalar barriers only")

    def either(self, jets: Sequence[Jet]) -> list[Inequality]:
        """Keep at least one of several matrices positive semidefinite."""
        raise ValueError(f"{type(self).__name__} takes an OR of scalar barriers only")


def _gains(name: str, value: ArrayLike) -> Array:
    gains = np.array(value, float)
    if gains.ndim > 1 or not gains.size:
        raise ValueError(f"{name} must be a number, or one for each row, not {value!r}")
    for gain in gains.ravel().tolist():
        require_positive(**{name: gain})
    return gains


def _per_entry(gains: Array, H: Array) -> Array:
    """Γ with Γ∘H = (CH + HC)/2, for C = diag(gains)."""
    if not gains.ndim:
        return gains
    rows = gains.reshape(*H.shape[1:3], 1)
    return (rows + rows.swapaxes(1, 2)) / 2


def _miscount(size: int, *gains: Array) -> str:
    counts = [len(each) for each in gains if each.ndim and len(each) != size]
    return f"its condition has {counts[0]} gains, but H has {size} rows" if counts else ""


class Exponential(Condition):
    """Ḣ ⪰ −c·H. With a gain for each row, Ḣ ⪰ −(CH + HC)/2 for C = diag(c)."""

    blockwise = True

    def __init__(self, c: ArrayLike = 1.0) -> None:
        self._c = _gains("c", c)

    def misfit(self, size: int) -> str:
        return _miscount(size, self._c)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        return [Inequality(jet.rate + _per_entry(self._c, jet.H) * jet.H, jet.gain)]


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
        for jet, gap in zip(jets, _gaps([smallest(jet.H) for jet in jets]), strict=True):
            lift = times_identity(gap, jet.H)
            found.append(Inequality(jet.rate + self._of_matrix(jet.H + lift) + self._c_perp * lift, jet.gain))
        return found


class SecondOrder(Condition):
    """Ψ̇ ⪰ −c₂Ψ with Ψ = Ḣ + c₁H, for relative degree two. It keeps H ⪰ 0 from where H ⪰ 0 and Ψ ⪰ 0."""

    order = 2
    blockwise = True

    def __init__(self, c1: ArrayLike = 1.0, c2: ArrayLike = 2.0) -> None:
        self._c1, self._c2 = _gains("c1", c1), _gains("c2", c2)

    def misfit(self, size: int) -> str:
        return _miscount(size, self._c1, self._c2)

    def inequalities(self, jet: Jet) -> list[Inequality]:
        stiffness = _per_entry(self._c1, jet.H) * _per_entry(self._c2, jet.H)
        return [Inequality(self._damped(jet) + stiffness * jet.H, jet.gain)]

    def _damped(self, jet: Jet) -> Array:
        return jet.curvature + (_per_entry(self._c1, jet.H) + _per_entry(self._c2, jet.H)) * jet.rate


class SecondOrderIndefinite(SecondOrder):
    """Ḧ + (c₁ + c₂) Ḣ ⪰ −c₁c₂ λₚ I − c₂c⊥ (λₚ I − H), for relative degree two.

    It keeps λₚ ≥ 0 from where λₚ ≥ 0 and λ̇ₚ + c₁λₚ ≥ 0. The plain recursion would not: λₚ(Ψ) ≥ 0 may hold
    along another eigenvector than H's top one.
    """

    rank = 1
    blockwise = False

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
            for jet, gap in zip(jets, _gaps(depths), strict=True)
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


def _gaps(depths: Sequence[Array]) -> Array:
    stacked = np.array(depths)
    return stacked.max(axis=0) - stacked


# Which function f of H's eigenvalues a condition adds to its derivatives.
EACH, WITH_GAP, NESTED, EITHER, FACES = range(5)


class Law(NamedTuple):
    """A condition as numbers, for compiled code. Order 2 is order 1 with α(s) = c₁c₂s, and c₂c⊥ for c⊥."""

    rule: int
    form: int
    gain: float
    c_perp: float = 0.0
    rate_gain: float = 1.0
    c1: float = 0.0


def law_of(condition: Condition) -> Law | None:
    """None if it has a function of the user's, or a gain for each row."""
    if type(condition) is Exponential and not condition._c.ndim:
        return Law(EACH, LINEAR, float(condition._c))
    if isinstance(condition, SecondOrder) and not (condition._c1.ndim or condition._c2.ndim):
        c1, c2 = float(condition._c1), float(condition._c2)
        if type(condition) is SecondOrder:
            return Law(EACH, LINEAR, c1 * c2, 0.0, c1 + c2, c1)
        if type(condition) in (SecondOrderIndefinite, SecondOrderFaces):
            assert isinstance(condition, SecondOrderIndefinite)
            return Law(
                FACES if type(condition) is SecondOrderFaces else WITH_GAP,
                LINEAR,
                c1 * c2,
                condition._slack,
                c1 + c2,
                c1,
            )
    rules = {General: EACH, Nested: NESTED, SmallestEigenvalue: WITH_GAP, Indefinite: WITH_GAP}
    if isinstance(condition, WithClassK) and type(condition) in rules and condition._alpha.known:
        return Law(rules[type(condition)], *condition._alpha.known, getattr(condition, "_c_perp", 0.0))
    return None


def linear_gains(condition: Condition) -> Array | float | None:
    """c, if on a diagonal H it is Ḣ ⪰ −c·H."""
    if type(condition) is Exponential:
        return condition._c
    law = law_of(condition) if type(condition) is General else None
    return law.gain if law and law.form == LINEAR else None
