"""Says which limits shaped each drone's command."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from filter.solver.kernels.layout import ACTIVE, Box, Record
from filter.swarm import SwarmFilter
from filter.swarm.filter import workspace_of
from stack.arrays import Drones, Ints
from stack.flight.jit import entry, kernel, pinned
from stack.messages.limit_bits import WORD

_PRESSING = 1e-4  # a multiplier, in the command's units


@kernel
def _mark(rows: Record, first: int, stop: int, variables: int, dim: int, limit: int, outs: Drones) -> None:
    for k in range(rows.start[first], rows.start[stop]):
        if rows.index[k] < variables and limit >= WORD:
            outs[rows.index[k] // dim].more_held_by[limit // WORD - 1] |= 1 << limit % WORD
        elif rows.index[k] < variables and limit >= 0:
            outs[rows.index[k] // dim].held_by |= 1 << limit


@entry
def _blame(box: Box, limits: Ints, dim: int, outs: Drones) -> None:
    w = box[0]
    for r in range(w.row_count):
        if w.label[r] < len(limits) and w.multiplier[r] > _PRESSING:
            _mark(w.rows, r, r + 1, w.inputs, dim, limits[w.label[r]], outs)
    for b in range(w.block_count):
        pressing = 0.0
        for line in range(w.first_line[b], w.first_line[b + 1]):
            pressing += w.dual[line, line - w.first_line[b]]
        if pressing > _PRESSING and w.verdict[w.block_label[b]] & ACTIVE:
            _mark(
                w.edges, w.first_edge[b], w.first_edge[b + 1], w.inputs, dim, limits[w.block_label[b]], outs
            )


class Blame:
    """`names` are the limits, in the order of their bits."""

    def __init__(self, swarm: SwarmFilter, names: Sequence[str]) -> None:
        self._workspace, self._dim, self._blame = workspace_of(swarm), swarm.dim, pinned(_blame)
        limit = {name: k for k, name in enumerate(names)}
        self._limits = lru_cache(16)(
            lambda labels: np.array([limit.get(label, -1) for label in labels], np.int64)
        )

    def write(self, outs: Drones) -> None:
        """Add to each one's `held_by`, from the multipliers of the swarm filter's last step."""
        self._blame(self._workspace.box, self._limits(self._workspace.names), self._dim, outs)
