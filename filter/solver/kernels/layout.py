"""The one record that holds a problem, its answer and all scratch space.

Capacities are fixed, so the kernels are compiled once for every size and never allocate. Only the pages
that a problem touches take memory.

The problem is min ½‖x − target‖², where x is the inputs followed by one slack per block, subject to
    rows:    constant + linear·x − ½ curvature ‖x over the row's entries‖² ≥ 0
    blocks:  constant + Σ (edge·x) b bᵀ + slack·I ⪰ 0, with b = e[head] − e[tail], or e[head] to GROUND
Any symmetric matrix is such a sum over edges, and a Laplacian is a short one.
"""

import mmap
from typing import Any

import numpy as np

Record = Any  # a NumPy record, whose fields Numba reads as attributes
Box = Any  # an array of one record: Python hands that to a kernel fifty times faster than the record

MAX_VARIABLES = 1000  # inputs and blocks together
MAX_BLOCKS = 500
MAX_BLOCK_SIZE = 200
MAX_LINES = 2000  # the sum of the blocks' sizes
MAX_ROWS = 30_000  # also of edges
MAX_ENTRIES = 600_000  # nonzeros of the rows, and of the edges
CHUNK = 128  # edges whose curvature is formed together

GROUND = -1
UNLABELLED = MAX_ROWS  # the label of rows that are the solver's own
UNCHANGED, OPTIMAL, FEASIBLE, FAILED, PAUSED = range(5)  # how a solve, or a part of one, ends
ACTIVE, GAVE_WAY = 1, 2  # bits of a label's verdict

_PAD = 4  # vector loops run past a row's end, and odd strides spread over the cache


def record(**fields: Any) -> np.dtype:
    """A record type whose arrays start on cache lines."""
    formats = [np.dtype(field) for field in fields.values()]
    offsets, end = [], 0
    for field in formats:
        step = 64 if field.itemsize > 8 else 8
        offsets.append(-(-end // step) * step)
        end = offsets[-1] + field.itemsize
    return np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": end}, align=False
    )


def allocate(dtype: np.dtype) -> Box:
    """A zeroed record. Its pages take memory only once touched, and a fork gets its own copy."""
    return np.frombuffer(mmap.mmap(-1, dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


_VECTOR = ("f8", MAX_VARIABLES + _PAD)
_NORMAL = ("f8", (MAX_VARIABLES, MAX_VARIABLES + _PAD))
_SQUARE = ("f8", (MAX_BLOCK_SIZE, MAX_BLOCK_SIZE + _PAD))
_STACK = ("f8", (MAX_LINES, MAX_BLOCK_SIZE + _PAD))  # every block's matrix, one under the other
_PER_ROW = ("f8", MAX_ROWS)
_PER_BLOCK = ("i8", MAX_BLOCKS + 1)

_SPARSE = record(
    count="i8", end="i8", start=("u4", MAX_ROWS + 1), index=("u4", MAX_ENTRIES), value=("f8", MAX_ENTRIES)
)

WORKSPACE = record(
    # The problem.
    inputs="i8",
    variables="i8",
    row_count="i8",  # `rows` goes on with Newton's rows for the blocks
    block_count="i8",
    key_count="i8",
    label_count="i8",
    altered="?",  # the target is no longer what the caller asked for
    scale="f8",  # a typical size of an input
    target=_VECTOR,
    rows=_SPARSE,  # `value` is the gradient at x
    linear=("f8", MAX_ENTRIES),
    constant=_PER_ROW,
    curvature=_PER_ROW,
    tier=("i1", MAX_ROWS),
    label=("u4", MAX_ROWS),
    key=("u4", MAX_ROWS),  # names a row from one solve to the next
    price=_PER_ROW,  # a violation t costs price·t + ½ stiffness·t²
    stiffness=_PER_ROW,
    edges=_SPARSE,
    head=("i4", MAX_ROWS),
    tail=("i4", MAX_ROWS),
    first_line=_PER_BLOCK,
    first_edge=_PER_BLOCK,
    slack_row=_PER_BLOCK,
    block_tier=_PER_BLOCK,
    block_label=_PER_BLOCK,
    block_key=_PER_BLOCK,
    block_constant=_STACK,
    # The answer, which is also the next solve's start.
    x=_VECTOR,
    level=_PER_ROW,  # each row's value at x
    matrix=_STACK,  # each block's value at x
    multiplier=_PER_ROW,
    dual=_STACK,
    violation="f8",
    gap="f8",
    iterations="i8",
    budget="f8",  # of this call, as in budget.py
    spent="f8",
    known=("u1", MAX_ROWS + 1),  # verdicts that follow from the data alone
    verdict=("u1", MAX_ROWS + 1),
    warm_inputs="i8",  # zero after a solve that left nothing to start from
    warm_blocks="i8",
    warm_x=_VECTOR,
    warm_first_line=_PER_BLOCK,
    warm_block_key=_PER_BLOCK,
    warm_multiplier=("f8", 2 * MAX_ROWS),  # by key
    length="f8",  # the library's unit of length in its last solve
    # Both methods.
    step=_VECTOR,
    hessian=_NORMAL,  # its upper triangle
    factor=_NORMAL,
    gain=_PER_ROW,  # a row adds gain·a aᵀ to the factored matrix
    inverse=_STACK,
    # Newton's method.
    newton_steps="i8",  # left to take; zero when it is not running
    pivots="i8",  # left to the step under way; zero between steps
    keeps_hessian="?",
    mode_count=_PER_BLOCK,
    mode_row=_PER_BLOCK,
    basis=_STACK,
    modes=_STACK,
    mode_dual=_STACK,
    state=("i1", MAX_ROWS),
    anchor=_PER_ROW,
    give=_PER_ROW,
    centre=_PER_ROW,
    trial=_PER_ROW,
    # The interior-point method.
    path_x=_VECTOR,
    path_rows=("f8", (MAX_ROWS, 4)),
    path_steps=("f8", (MAX_ROWS, 4)),
    path_dual=_STACK,
    path_shift=("f8", MAX_BLOCKS),
    path_residual="f8",  # the fraction of the first point's infeasibility that remains
    path_length="i8",
    path_attempt="i8",
    path_aim="f8",  # the error at which Newton is next tried
    matrix_step=_STACK,
    dual_step=_STACK,
    correction=_STACK,
    # Scratch.
    vector=_VECTOR,
    square=_SQUARE,
    other_square=_SQUARE,
    left=("f8", (MAX_BLOCK_SIZE + 1, CHUNK + _PAD)),
    right=("f8", (MAX_BLOCK_SIZE + 1, CHUNK + _PAD)),
    push=(
        "f8",
        (MAX_VARIABLES, MAX_BLOCK_SIZE + _PAD),
    ),  # for each input, a sparse vector over a block's lines
    push_line=("u1", (MAX_VARIABLES, MAX_BLOCK_SIZE)),
    push_place=("u1", (MAX_VARIABLES, MAX_BLOCK_SIZE)),  # from 1; this and the count are zero between uses
    push_count=("u1", MAX_VARIABLES),
    lane_responses=("f8", (4, MAX_BLOCK_SIZE + _PAD)),
    responses=("f8", (MAX_BLOCK_SIZE, MAX_VARIABLES + _PAD)),
    mixed=("f8", (MAX_VARIABLES, CHUNK + _PAD)),
)
