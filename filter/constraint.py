"""What barriers hand to the solver: matrix and scalar inequalities on the input u."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Tier(IntEnum):
    """The order of giving way when no input meets everything: the lowest goes first."""

    PRIORITY = 0  # pinned inputs
    MISSION = 1  # connectivity, localisation
    SAFETY = 2  # collisions, walls, obstacles
    INPUT = 3  # actuator bounds, which never give way


@dataclass(frozen=True)
class Lmi:
    """F0 + Σₖ u[inputs[k]] F[k] ⪰ 0, with F0 (p, p) and F (k, p, p). No `inputs` means all of u."""

    name: str
    F0: Array
    F: Array
    inputs: NDArray[np.int64] | None = None
    tier: Tier = Tier.SAFETY
    penalty: float | None = None  # makes it soft: δ·I is added, and costs penalty·δ²


@dataclass(frozen=True)
class Rows:
    """A u[inputs] + b ≥ 0, with A (r, k) and b (r,). No `inputs` means all of u."""

    name: str
    A: Array
    b: Array
    inputs: NDArray[np.int64] | None = None
    tier: Tier = Tier.SAFETY
    penalty: float | None = None  # makes it soft: each row gets a δ of its own, which costs penalty·δ²


Constraint = Lmi | Rows
