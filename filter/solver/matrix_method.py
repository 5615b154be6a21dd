"""Hands a problem with matrices to the kernels, scaled, and reads their answer back in the problem's own units."""

import math

import numpy as np

from filter.constraint import Array, Tier
from filter.solver.compiling.jit import variable
from filter.solver.compiling.loops import loop
from filter.solver.kernels.calling import solve_at
from filter.solver.kernels.layout import MAX_VARIABLES, OPTIMAL, UNCHANGED, Box, Record
from filter.solver.kernels.problem import add_lmi, add_rows, begin
from filter.solver.kernels.vectors import add
from filter.solver.scale import FINER, congruence, scaled_block, scaled_rows

_FIRM = int(Tier.INPUT)


@loop
def by_matrix_method(
    box: Box,
    table: Array,
    pieces: Record,
    origin: Array,
    basis: Array,
    soft: bool,
    length: float,
    address: int,
    u: Array,
    multipliers: Array,
) -> tuple[bool, int]:
    """Set u, and add to `multipliers`, for an answer about `length` away. Returns whether the kernels certify it."""
    w, unit, firm, label = box[0], length / FINER, variable(_FIRM), variable(1)
    A, b, factors, columns = scaled_rows(table, pieces, origin, basis, unit, soft)
    if A.shape[1] > MAX_VARIABLES:
        return False, 0
    begin(box, A.shape[1], variable(2))
    w.target[: A.shape[1]] = 0.0
    refused, lines = add_rows(box, A, b, np.arange(A.shape[1]), firm, label), np.empty(table.shape[1])
    for piece in pieces:
        if piece["size"]:
            F0, F, own = scaled_block(table, piece["start"], piece["size"], origin, basis, unit)
            refused += add_lmi(box, F0, F, np.arange(len(basis)), firm, label)
            for i in range(len(own)):
                lines[piece["start"] + i] = own[i] * w.vector[i]
    if refused:
        return False, 0
    status, _, _, steps = solve_at(address, box, False, math.inf)
    pulled, first = unit * (status != UNCHANGED), 0  # an accepted target leaves the last answer's multipliers
    u[:] = 0.0
    for j in range(len(basis)):
        add(u, unit * w.x[j], basis[j])
    add(u, 1.0, origin)
    for r in range(len(columns)):
        multipliers[columns[r]] += pulled * w.multiplier[r] * factors[r]
    for piece in pieces:
        size, start = piece["size"], piece["start"]
        dual = w.dual[first : first + size, :size].copy()
        congruence(dual, lines[start : start + size])
        add(multipliers[start:], pulled, dual.reshape(dual.size))
        first += size
    return status <= OPTIMAL, steps
