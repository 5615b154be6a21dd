"""A problem as the compiled solver reads it: one table of numbers, whose structure is settled once.

The table has a column for each row of a `Rows` and each entry of an `Lmi`. Its first line holds the constants, and
the next ones the slopes in each variable. The variables are the inputs, and then a δ for each soft matrix.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from filter.constraint import Array, Constraint, Lmi, Rows
from filter.solver import checks
from filter.solver.kernels.layout import MAX_BLOCK_SIZE

# A piece is one constraint's columns. `size` is its matrix's, or 0 for rows. `give` is 1 / penalty, or 0 if it is hard.
PIECE = np.dtype([("start", "i8"), ("stop", "i8"), ("size", "i8"), ("source", "i8"), ("give", "f8")])
# A piece's numbers stay as they are, or each sample gives them: by their slopes in the inputs, or in the state.
FIXED, BY_INPUT, BY_STATE = range(3)

# A sample is all that changes between solves. It holds these vectors; x, f and g; and a table of terms.
WISH, PINS, LOWER, UPPER, AIM_LINES = range(5)  # an input that is not pinned has NaN
VALUE, OFFSET, SLOPES = range(3)  # the terms' lines. A constant is gain · VALUE + OFFSET + f · slopes

_ASYMMETRY = 1e-8  # of a matrix's largest entry
_MOST_SOFT_ROWS = 5000  # beside a matrix each is a variable of its own, in a dense table


class Problem:
    """`constraints` on `inputs` inputs. The first of them take their numbers from each sample, as `sources` says."""

    def __init__(
        self, constraints: Sequence[Constraint], inputs: int, sources: Sequence[int] = (), states: int = 0
    ) -> None:
        self.stated, parts = constraints, [_checked(each, inputs) for each in constraints]
        self.shapes = [constant.shape for constant, _, _ in parts]
        sizes = [shape[0] if len(shape) == 2 and shape[0] > 1 else 0 for shape in self.shapes]
        slacks = sum(bool(size and each.penalty) for size, each in zip(sizes, constraints, strict=True))
        self.table = np.zeros((1 + inputs + slacks, sum(constant.size for constant, _, _ in parts)))
        pieces, stop, slack = [], 0, inputs
        for k, (constant, slopes, own) in enumerate(parts):
            start, stop, penalty = stop, stop + constant.size, constraints[k].penalty
            self.table[0, start:stop] = constant.ravel()
            np.add.at(self.table[1:, start:stop], own, slopes)  # an input that is listed twice counts twice
            if sizes[k] and penalty:
                self.table[slack := slack + 1, start:stop] = np.eye(sizes[k]).ravel()
            pieces.append(
                (start, stop, sizes[k], sources[k] if k < len(sources) else FIXED, 1 / (penalty or np.inf))
            )
        self.pieces, varying = np.array(pieces, PIECE), pieces[len(sources) - 1][1] if sources else 0
        self.gains, self.sizes = np.zeros(varying), (inputs, states, varying)
        self.arrays = self.table, self.pieces, self.gains, self.sizes
        rows = sum(stop - start for start, stop, size, _, _ in pieces if not size)
        if sum(stop - start for start, stop, size, _, give in pieces if give and not size) > _MOST_SOFT_ROWS:
            raise ValueError(f"the problem is too large: the solver holds {_MOST_SOFT_ROWS} soft rows")
        checks.require_room(inputs, [shape[0] for shape in self.shapes if len(shape) == 2], rows)

        self.sample = np.zeros(
            AIM_LINES * inputs + (2 + inputs) * states + (SLOPES + max(inputs, states)) * varying
        )
        self.aim = self.sample[: AIM_LINES * inputs].reshape(AIM_LINES, inputs)
        self.aim[PINS], self.aim[LOWER], self.aim[UPPER] = np.nan, -np.inf, np.inf

    def constraints(self) -> list[Constraint]:
        """As the table now has them, on all the inputs."""
        found: list[Constraint] = []
        for each, shape, (start, stop, *_) in zip(
            self.stated, self.shapes, self.pieces.tolist(), strict=True
        ):
            lines = self.table[: 1 + self.sizes[0], start:stop].reshape(1 + self.sizes[0], *shape).copy()
            if isinstance(each, Rows):
                found.append(replace(each, A=lines[1:].T, b=lines[0], inputs=None))
            else:
                found.append(replace(each, F0=lines[0], F=lines[1:], inputs=None))
        return found


def _checked(constraint: Constraint, size: int) -> tuple[Array, Array, checks.Indices]:
    """Its constants, its slopes with a line for each of its inputs, and those inputs."""
    (constant, slopes, inputs), name = checks.arrays_of(constraint, size), constraint.name
    if not isinstance(constraint, Lmi):
        slopes, always = slopes.T, constant == np.inf
        slopes[:, always], constant[always] = 0.0 * slopes[:, always], 0.0
    if not (np.isfinite(constant).all() and np.isfinite(slopes).all()):
        raise checks.NotFiniteError(name)
    if constraint.penalty is not None and not 0 < constraint.penalty < np.inf:
        raise ValueError(f"{name}: penalty must be positive and finite, not {constraint.penalty!r}")
    if constraint.inputs is not None and len(inputs) and not 0 <= inputs.min() <= inputs.max() < size:
        raise ValueError(f"{name}: {checks.BAD_INDEX}")
    if constant.ndim == 1:
        return constant, slopes, inputs
    if len(constant) > MAX_BLOCK_SIZE:
        raise ValueError(f"{name}: {checks.TOO_LARGE}")
    every = np.concatenate([constant[None], slopes])
    mirrored = every.swapaxes(1, 2)
    if np.abs(every - mirrored).max() > _ASYMMETRY * np.abs(every).max():
        raise ValueError(f"{name}: {checks.NOT_SYMMETRIC}")
    every = (every + mirrored) / 2
    return every[0], every[1:].reshape(len(inputs), constant.size), inputs
