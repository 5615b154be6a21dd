"""AND and OR of barriers, with the exact safe set. The members' own conditions are not used."""

from collections.abc import Sequence

import numpy as np

from filter.barrier import BaseBarrier, MatrixBarrier
from filter.conditions import Condition, Exponential, Indefinite
from filter.constraint import Array, Tier
from filter.jet import Inequality, Jet, Motion


class _Combination(BaseBarrier):
    def __init__(
        self, members: Sequence[BaseBarrier], name: str, condition: Condition, tier: Tier, indefinite: bool
    ) -> None:
        super().__init__(name, condition, tier, indefinite)
        self.members = tuple(members)
        if not self.members:
            raise self.error("it needs at least one member")
        for member in self.members:
            if not isinstance(member, BaseBarrier):
                raise self.error(f"its members must be barriers, such as Barrier(h), not {member!r}")
            if member.condition.indefinite:
                advice = "list its parts here" if indefinite else "an AND of ORs is the filter's own list"
                raise self.error(f"its member {member.name!r} is itself an OR; {advice}")

    def _jets(self, motion: Motion, order: int) -> list[Jet]:
        return [m.jet(motion, order) for m in self.members if isinstance(m, MatrixBarrier | AllOf)]


class AllOf(_Combination):
    """The intersection of safe sets: H = diag(H₁, H₂, …) ⪰ 0. The default condition is Exponential(1)."""

    def __init__(
        self,
        members: Sequence[BaseBarrier],
        condition: Condition | None = None,
        *,
        name: str = "all-of",
        tier: Tier = Tier.SAFETY,
    ) -> None:
        super().__init__(members, name, condition or Exponential(), tier, indefinite=False)

    def values(self, x: Array, time: Array) -> Array:
        return np.min([member.values(x, time) for member in self.members], axis=0)

    def jet(self, motion: Motion, order: int) -> Jet:
        return _joined(self._jets(motion, order))

    def inequalities(self, motion: Motion) -> list[Inequality]:
        jets = self._jets(motion, self.condition.order)
        if not self.condition.blockwise:
            jets = [_joined(jets)]
        return [inequality for jet in jets for inequality in self.condition.inequalities(jet)]


class AnyOf(_Combination):
    """The union of safe sets; of scalars, λₚ(diag(h₁, h₂, …)) ≥ 0. The default is Indefinite(1)."""

    def __init__(
        self,
        members: Sequence[BaseBarrier],
        condition: Condition | None = None,
        *,
        name: str = "any-of",
        tier: Tier = Tier.SAFETY,
    ) -> None:
        super().__init__(members, name, condition or Indefinite(), tier, indefinite=True)

    def values(self, x: Array, time: Array) -> Array:
        return np.max([member.values(x, time) for member in self.members], axis=0)

    def inequalities(self, motion: Motion) -> list[Inequality]:
        jets = self._jets(motion, self.condition.order)
        if all(jet.H.shape[1:] == (1, 1, 1) for jet in jets):
            return self.condition.inequalities(_joined(jets))
        try:
            return self.condition.either(jets)
        except ValueError as error:
            raise self.error(str(error)) from None


def _joined(jets: Sequence[Jet]) -> Jet:
    return Jet(*(_block_diagonal(parts) for parts in zip(*jets, strict=True)))


def _block_diagonal(parts: Sequence[Array]) -> Array:
    """Diagonal parts stay diagonal; otherwise the result is one dense block."""
    if all(part.shape[-1] == 1 for part in parts):
        return np.concatenate(parts, axis=-3)
    blocks = [block for part in parts for block in np.moveaxis(part, -3, 0)]
    ends = np.cumsum([block.shape[-1] for block in blocks])
    whole = np.zeros((*parts[0].shape[:-3], 1, ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        start = end - block.shape[-1]
        whole[..., 0, start:end, start:end] = block
    return whole
