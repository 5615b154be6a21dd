"""Many references at one moment, in one compiled call."""

import math
from collections.abc import Sequence

import numpy as np

from stack.arrays import Drones
from stack.config.references import Reference
from stack.config.trajectory_csv import TERMS
from stack.flight.jit import entry, pinned

_PATH = np.dtype([("value", "f8", (3, 3)), ("rate", "f8"), ("first", "i8"), ("last", "i8"), ("piece", "i8")])
_PIECE = np.dtype([("start", "f8"), ("table", "f8", (3, 3, TERMS))])


@entry
def _evaluate(paths: Drones, pieces: Drones, clock: float) -> None:
    for index in range(len(paths)):
        path, time = paths[index], max(clock, 0.0)
        while path.piece > path.first and time < pieces[path.piece].start:
            path.piece -= 1
        while path.piece < path.last and time >= pieces[path.piece + 1].start:
            path.piece += 1
        table, local = pieces[path.piece].table, time - pieces[path.piece].start
        cos, sin = math.cos(path.rate * clock), math.sin(path.rate * clock)
        for row in range(3):
            for axis in range(3):
                terms, total = table[row, axis], 0.0
                for power in range(0 if path.rate else len(terms)):
                    total = total * local + terms[len(terms) - 1 - power]
                path.value[row, axis] = terms[0] + terms[1] * cos + terms[2] * sin if path.rate else total


class Paths:
    """After `move`, `array[k].value` is the k-th reference's (3, 3), with zeros along any axis that it lacks."""

    def __init__(self, references: Sequence[Reference]) -> None:
        counts = np.array([len(reference.starts) for reference in references], np.int64)
        self.array, self._pieces = np.zeros(len(references), _PATH), np.zeros(counts.sum(), _PIECE)
        self.array["last"] = np.cumsum(counts) - 1
        self.array["first"] = self.array["piece"] = np.cumsum(counts) - counts
        for path, reference in zip(self.array, references, strict=True):
            pieces, path["rate"] = self._pieces[path["first"] : path["last"] + 1], reference.rate
            pieces["start"], pieces["table"][:, :, : reference.tables.shape[2]] = (
                reference.starts,
                reference.tables,
            )
        self._evaluate = pinned(_evaluate)

    def move(self, clock: float) -> None:
        self._evaluate(self.array, self._pieces, clock)
