"""AND, OR and "at least k" of barriers, nested at will, with the exact safe set."""

import copy
import pickle
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from filter.barriers.base import BaseBarrier, MatrixBarrier
from filter.conditions.base import Condition
from filter.conditions.first_order import Exponential, Indefinite
from filter.conditions.jet import Inequality, Jet, Motion
from filter.constraint import Array, Tier
from filter.derivatives.user_function import Params


class _Leaf(NamedTuple):
    jet: Jet
    rank: int  # as its condition's


class _Count(NamedTuple):
    least: int
    members: "list[_Count | _Leaf]"


class _Combination(BaseBarrier):
    def __init__(
        self,
        members: Sequence[BaseBarrier],
        name: str,
        condition: Condition,
        tier: Tier | None,
        indefinite: bool,
    ) -> None:
        super().__init__(name, condition, Tier.SAFETY, indefinite)
        self.members = tuple(members)
        if not self.members:
            raise self.error("it needs at least one member")
        for member in self.members:
            if not isinstance(member, BaseBarrier) or member.penalty:
                raise self.error(
                    f"its members must be barriers, and hard ones, such as Barrier(h); not {member!r}"
                )
        if tier is not None:
            self.members = tuple(_in_tier(member, tier) for member in self.members)
        self.tier = max(member.tier for member in self.members)
        self.params = tuple(dict.fromkeys(name for member in self.members for name in member.params))

    @property
    @abstractmethod
    def least(self) -> int:
        """How many of its members must hold."""

    def given(self, params: Params) -> Self:
        return self._of([member.given(params) for member in self.members])

    def _of(self, members: Sequence[BaseBarrier]) -> Self:
        other = copy.copy(self)
        other.members, other.tier = tuple(members), max(member.tier for member in members)
        return other

    def leaves(self) -> list[MatrixBarrier]:
        return [leaf for member in self.members for leaf in member.leaves()]

    def values(self, x: Array, time: Array) -> Array:
        return np.sort([member.values(x, time) for member in self.members], axis=0)[-self.least]

    def _warn_of_ignored(self, members: Sequence[BaseBarrier]) -> None:
        for member in members:
            # KthLargest also says what its member's safe set is.
            if (
                member.states_condition
                and member.condition.rank < 2
                and not _same(member.condition, self.condition)
            ):
                cause = f"the condition of its member {member.name!r} is ignored, and its own holds for all of them"
                warnings.warn(str(self.error(cause)), stacklevel=3)
            elif isinstance(member, _Combination):
                self._warn_of_ignored(member.members)


class AllOf(_Combination):
    """The intersection of safe sets. Each member keeps its own condition, unless this has one.

    That one then holds for H = diag(H₁, H₂, …) ⪰ 0; members that are ORs or keep-outs still keep theirs. Each member
    keeps its tier, unless `tier` is given.
    """

    def __init__(
        self,
        members: Sequence[BaseBarrier],
        condition: Condition | None = None,
        *,
        name: str = "all-of",
        tier: Tier | None = None,
    ) -> None:
        super().__init__(members, name, condition or Exponential(), tier, indefinite=False)
        self.states_condition = condition is not None
        self._warn_of_ignored([member for member in self.members if condition and _is_definite(member)])

    @property
    def least(self) -> int:
        return len(self.members)

    def parts(self) -> list[BaseBarrier]:
        shared = [member for member in self.members if self.states_condition and _is_definite(member)]
        parts = [
            copy.copy(part) for member in self.members if member not in shared for part in member.parts()
        ]
        leaves = [copy.copy(leaf) for member in shared for leaf in member.leaves()]
        if self.condition.blockwise and not self.condition.misfit(0):
            for leaf in leaves:
                leaf.condition = self.condition
            parts[:0] = leaves
        elif self.condition.misfit(0):  # a gain for each row counts through them all
            parts[:0] = [self._joint(leaves)] if leaves else []
        else:
            parts[:0] = [self._of([leaf for leaf in leaves if leaf.tier == tier]) for tier in _tiers(leaves)]
        for part in parts:
            part.label, part.penalty = self.label, self.penalty
        return parts

    def _joint(self, leaves: Sequence[MatrixBarrier]) -> Self:
        if len(_tiers(leaves)) > 1:
            warnings.warn(
                str(self.error("with a gain for each row, all its members take the highest tier")),
                stacklevel=4,
            )
        return self._of(leaves)

    def jet(self, motion: Motion, order: int) -> Jet:
        """Of diag(H₁, H₂, …)."""
        return _joined([leaf.jet(motion, order) for leaf in self.leaves()])

    def inequalities(self, motion: Motion) -> list[Inequality]:
        jets = [leaf.jet(motion, self.condition.order) for leaf in self.leaves()]
        if not self.condition.blockwise or self.condition.misfit(0):
            jets = [_joined(jets)]
        return [inequality for jet in jets for inequality in self.apply(self.condition, jet)]


class AtLeast(_Combination):
    """At least k of the members hold; of scalars, the k-th largest eigenvalue of diag(h₁, h₂, …) is not negative.

    The condition is Indefinite, by default Indefinite(1), or SecondOrderIndefinite. The members' own are not used.
    It has the highest of their tiers, unless `tier` is given.
    """

    def __init__(
        self,
        k: int,
        members: Sequence[BaseBarrier],
        condition: Condition | None = None,
        *,
        name: str = "at-least",
        tier: Tier | None = None,
    ) -> None:
        super().__init__(members, name, condition or Indefinite(), tier, indefinite=True)
        if not isinstance(k, int | np.integer) or not 1 <= k <= len(self.members):
            raise self.error(f"k must be a whole number from 1 to {len(self.members)}, not {k!r}")
        self.states_condition, self._least = condition is not None, int(k)
        self._warn_of_ignored(self.members)

    @property
    def least(self) -> int:
        return self._least

    def parts(self) -> list[BaseBarrier]:
        """An AND inside it may have members of lower tiers. It then also holds without them, at the higher tier."""
        parts: list[BaseBarrier] = []
        for tier in _tiers(self.leaves()):
            part = _from_tier(self, tier)
            if not parts or len(part.leaves()) > len(parts[-1].leaves()):
                parts.append(_in_tier(part, tier))
        return parts

    def inequalities(self, motion: Motion) -> list[Inequality]:
        condition = self.condition
        tree = _tree(self, motion, condition.order)
        leaves = list(_leaves(tree))
        jets = [leaf.jet for leaf in leaves]
        try:
            if self._least > 1 or not all(map(_is_definite, self.members)):
                level = _depth(tree, condition)
                return [condition.about(leaf.jet, leaf.rank, level) for leaf in leaves]
            if all(jet.H.shape[1:] == (1, 1, 1) for jet in jets):
                return condition.inequalities(_joined(jets))
            return condition.either(jets)
        except ValueError as error:
            raise self.error(str(error)) from None


class AnyOf(AtLeast):
    """The union of safe sets; of scalars, λₚ(diag(h₁, h₂, …)) ≥ 0. The default is Indefinite(1)."""

    def __init__(
        self,
        members: Sequence[BaseBarrier],
        condition: Condition | None = None,
        *,
        name: str = "any-of",
        tier: Tier | None = None,
    ) -> None:
        super().__init__(1, members, condition, name=name, tier=tier)


def _tiers(barriers: Sequence[BaseBarrier]) -> list[Tier]:
    return sorted({barrier.tier for barrier in barriers}, reverse=True)


def _in_tier(barrier: BaseBarrier, tier: Tier) -> BaseBarrier:
    if isinstance(barrier, _Combination):
        return barrier._of([_in_tier(member, tier) for member in barrier.members])
    moved = copy.copy(barrier)
    moved.tier = tier
    return moved


def _from_tier(barrier: BaseBarrier, tier: Tier) -> BaseBarrier:
    """Without the members of its ANDs that give way before this tier. An OR's choices all stay."""
    if not isinstance(barrier, _Combination) or barrier.tier < tier:
        return barrier
    kept = [member for member in barrier.members if member.tier >= tier or not isinstance(barrier, AllOf)]
    return barrier._of([_from_tier(member, tier) for member in kept])


def _same(one: Condition, other: Condition) -> bool:
    try:
        return one is other or pickle.dumps(one) == pickle.dumps(other)
    except (pickle.PicklingError, AttributeError, TypeError):  # it holds a function of the user's
        return False


def _is_definite(barrier: BaseBarrier) -> bool:
    """Whether its safe set is H ⪰ 0, for one block-diagonal H."""
    return (
        all(map(_is_definite, barrier.members)) if isinstance(barrier, AllOf) else not barrier.condition.rank
    )


def _tree(barrier: BaseBarrier, motion: Motion, order: int) -> _Count | _Leaf:
    if _is_definite(barrier):
        return _Leaf(_joined([leaf.jet(motion, order) for leaf in barrier.leaves()]), 0)
    if isinstance(barrier, _Combination):
        return _Count(barrier.least, [_tree(member, motion, order) for member in barrier.members])
    (leaf,) = barrier.leaves()
    jet, rank = leaf.jet(motion, order), leaf.condition.rank
    if jet.H.shape[-1] > 1:
        return _Leaf(jet, rank)
    # A diagonal H is a count of scalars, whose depths stay continuous where its rows cross.
    rows = range(jet.H.shape[1])
    return _Count(rank, [_Leaf(Jet(*(part[..., k : k + 1, :, :] for part in jet)), 0) for k in rows])


def _leaves(tree: _Count | _Leaf) -> Iterator[_Leaf]:
    if isinstance(tree, _Leaf):
        yield tree
    else:
        for member in tree.members:
            yield from _leaves(member)


def _depth(tree: _Count | _Leaf, condition: Condition) -> Array:
    if isinstance(tree, _Leaf):
        return condition.depth(tree.jet, tree.rank)
    return np.sort([_depth(member, condition) for member in tree.members], axis=0)[-tree.least]


def _joined(jets: Sequence[Jet]) -> Jet:
    return jets[0] if len(jets) == 1 else Jet(*(_block_diagonal(parts) for parts in zip(*jets, strict=True)))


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
