"""Packs keep-outs, keep-ins and their unions into the table that the kernels read."""

from collections.abc import Sequence

import numpy as np

from filter.barriers.base import BaseBarrier
from filter.barriers.boolean import AnyOf
from filter.barriers.regions import KeepIn, KeepOut
from filter.conditions.base import Condition
from filter.conditions.first_order import Exponential, Indefinite
from filter.conditions.higher_order import SecondOrder, SecondOrderIndefinite
from filter.conditions.law import EITHER, FACES, law_of
from filter.swarm.kernels.layout import MAX_BARRIERS, MAX_ENTRIES, REGION
from filter.swarm.limits import SwarmLimits

Region = KeepIn | KeepOut

_OTHERWISE = "give its constraints to `step` as `extra`"


class RegionTable:
    """`array` has a row for each shape. `moving` lists the rows whose `motion` follows a path, with their barriers."""

    def __init__(self, barriers: Sequence[BaseBarrier], dim: int) -> None:
        if len(barriers) > MAX_BARRIERS:
            raise ValueError(f"a swarm takes at most {MAX_BARRIERS} barriers, not {len(barriers)}")
        self.barriers = tuple(barriers)
        unions = [_shapes_of(barrier, dim) for barrier in barriers]
        regions = [region for union in unions for region in union]
        self.array = np.zeros(len(regions), REGION)
        self.array["barrier"] = [index for index, union in enumerate(unions) for _ in union]
        self.array["members"] = [len(union) * (k == 0) for union in unions for k in range(len(union))]
        self.array["seen"][..., 3] = -np.inf
        for row, region in zip(self.array, regions, strict=True):
            pencil = np.concatenate([region._constant[None], region._slopes])
            blocks, size = pencil.shape[1:3]
            row["size"], row["diagonal"], row["outside"] = blocks * size, size == 1, region._outside
            row["pencil"][: len(pencil), : pencil[0].size] = pencil.reshape(len(pencil), -1)
        self.array["first_key"] = np.cumsum(self.array["size"]) - self.array["size"]
        self.moving = [(index, region) for index, region in enumerate(regions) if region._path is not None]
        self._motion = self.array["motion"]

    def tune(self, limits: SwarmLimits) -> None:
        """Write each one's condition. A barrier that states none takes the swarm's gains."""
        for row in self.array:
            barrier = self.barriers[row["barrier"]]
            condition = (
                barrier.condition
                if barrier.states_condition
                else _usual(limits, barrier.condition.indefinite)
            )
            if condition.order != limits.order:
                raise barrier.error(
                    f"its condition is of order {condition.order}, and the swarm of order {limits.order}"
                )
            if (law := law_of(condition)) is None:
                raise barrier.error(
                    f"SwarmFilter takes one gain, and only linear, cubic or tanh; {_OTHERWISE}"
                )
            if law.rule == FACES and not (row["diagonal"] and isinstance(barrier, KeepOut)):
                raise barrier.error("SecondOrderFaces is for a KeepOut of a polytope")
            for name, value in law._asdict().items():
                row[name] = value
            row["tier"], row["rule"] = barrier.tier, EITHER if isinstance(barrier, AnyOf) else law.rule

    def move(self, time: float) -> None:
        for index, region in self.moving:
            self._motion[index, :, : region._dim] = region._moved(time)


def _usual(limits: SwarmLimits, indefinite: bool) -> Condition:
    if limits.order == 1:
        return Indefinite(limits.collision_gain) if indefinite else Exponential(limits.collision_gain)
    return (SecondOrderIndefinite if indefinite else SecondOrder)(limits.c1, limits.c2)


def _shapes_of(barrier: BaseBarrier, dim: int) -> list[Region]:
    if not isinstance(barrier, BaseBarrier):
        raise ValueError(f"barriers must be such as KeepOut(shape), not {barrier!r}")
    members, kinds = (barrier.members, KeepIn) if isinstance(barrier, AnyOf) else ((barrier,), Region)
    regions: list[Region] = [member for member in members if isinstance(member, kinds)]
    if len(regions) < len(members) or barrier.params or barrier.penalty:
        raise barrier.error(
            f"SwarmFilter takes a hard KeepOut, KeepIn or AnyOf of KeepIns, without params; {_OTHERWISE}"
        )
    for region in regions:
        if not dim <= region._dim <= 3 or np.any(region._on != np.arange(region._dim)):
            raise barrier.error(
                f"its shape must read a drone's position, in {' or '.join(map(str, range(dim, 4)))} dimensions"
            )
        if region._constant.size > MAX_ENTRIES:
            raise barrier.error(f"its shape has over {MAX_ENTRIES} faces or matrix entries; {_OTHERWISE}")
    return regions
