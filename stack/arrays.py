"""Names for the kinds of array that the stack passes around."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[np.void]  # a topic as a table: a row per record
Batch = Mapping[str, Records]  # new records, by topic
Drones = Any  # a structured array with an element per drone; a kernel reads its fields as attributes
Drone = Any  # one such element

MAX_BODIES = 8  # rows in the arrays of tracked bodies that are not drones
