"""Refuses constraints that are malformed, by name."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filter.constraint import Array, Constraint, Lmi
from filter.solver.kernels import layout

Indices = NDArray[np.int64]

NOT_SYMMETRIC = "its matrices are not symmetric"
BAD_INDEX = "its inputs lie outside u"
TOO_LARGE = (
    f"the problem is too large: the solver holds {layout.MAX_VARIABLES} inputs and matrices together, "
    f"{layout.MAX_BLOCKS} matrices of size up to {layout.MAX_BLOCK_SIZE} ({layout.MAX_LINES} in sum), "
    f"{layout.MAX_ROWS} rows and {layout.MAX_ENTRIES} nonzero coefficients"
)

_BACKENDS = ("compiled", "clarabel", "cvxpy")


class NotFiniteError(ValueError):
    """A constraint holds NaN or infinity."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name}: it holds NaN or infinity")


def require_room(inputs: int, blocks: list[int], rows: int) -> None:
    """The kernels' limits, so that a problem is refused whoever would have solved it."""
    count = len(blocks)
    used = (inputs + count, count, sum(blocks), rows + count)
    held = (layout.MAX_VARIABLES, layout.MAX_BLOCKS, layout.MAX_LINES, layout.MAX_ROWS)
    if any(need > room for need, room in zip(used, held, strict=True)):
        raise ValueError(TOO_LARGE)


def known_backend(backend: str) -> str:
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
    return backend


def floats(values: ArrayLike, what: str) -> Array:
    """A fresh array in the one layout that the kernels are compiled for."""
    try:
        if not np.iscomplexobj(values):
            return np.array(values, np.float64, order="C")
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be an array of real numbers")


def arrays_of(constraint: Constraint, size: int) -> tuple[Array, Array, Indices]:
    """(F0, F, inputs) or (b, A, inputs), with shapes that fit, for an input of `size` entries."""
    name = constraint.name
    inputs = np.arange(size) if constraint.inputs is None else np.asarray(constraint.inputs)
    if inputs.ndim != 1 or (inputs.size and inputs.dtype.kind not in "iu"):
        raise ValueError(f"{name}: inputs must be a list of indices into u")
    if isinstance(constraint, Lmi):
        F0, F = floats(constraint.F0, f"{name}: F0"), floats(constraint.F, f"{name}: F")
        if F0.ndim != 2 or F0.shape[0] != F0.shape[1] or not F0.size:
            raise ValueError(f"{name}: F0 must be a square matrix, not of shape {F0.shape}")
        if F.shape != (len(inputs), *F0.shape):
            raise ValueError(f"{name}: F must have shape {(len(inputs), *F0.shape)}, not {F.shape}")
        return F0, F, inputs.astype(np.int64)
    A, b = floats(constraint.A, f"{name}: A"), floats(constraint.b, f"{name}: b")
    if b.ndim != 1 or A.shape != (len(b), len(inputs)):
        wanted = f"(r, {len(inputs)}) and (r,)"
        raise ValueError(f"{name}: A and b must have shapes {wanted}, not {A.shape} and {b.shape}")
    return b, A, inputs.astype(np.int64)
