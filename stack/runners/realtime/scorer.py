"""Values the user's barriers in a process of its own, so that one that hangs cannot hang the launcher."""

import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing import Pipe

import numpy as np

from stack.arrays import Array, Flags
from stack.config.barriers import Python
from stack.config.setup import Setup
from stack.flight.barriers import MissionBarrier
from stack.runners.realtime.context import HANG_SECONDS

_PATIENCE = 1.0  # s for a quarter of a second's positions; the launcher counts as lost after two


class Scorer:
    """`barriers` are the mission's, with the user's valued by `serve` in a forked child."""

    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier]) -> None:
        self._own = barriers
        self._ours, self._theirs = Pipe()
        self.hung = False
        self.barriers = list(barriers)
        self.needed = False
        for index, spec in enumerate(setup.mission.barriers):
            if isinstance(spec, Python):
                self.needed, self.barriers[index] = True, replace(barriers[index])
                self.barriers[index].values = partial(self._ask, index)  # type: ignore[method-assign]

    def serve(self) -> None:
        launcher = os.getppid()
        while os.getppid() == launcher:
            signal.alarm(HANG_SECONDS)
            if self._theirs.poll(0.1):
                if (question := self._theirs.recv()) is None:
                    return
                index, arguments = question
                self._theirs.send(self._own[index].values(*arguments))

    def _ask(
        self, index: int, position: Array, time: Array, flying: Flags, bodies: Array | None = None
    ) -> Array:
        """A barrier that gives no answer cannot be shown to have held, so it scores −∞."""
        if not self.hung:
            self._ours.send((index, (position, time, flying, bodies)))
            if self._ours.poll(_PATIENCE):
                return np.asarray(self._ours.recv())
            self.hung = True
        return np.full(len(time), -np.inf)

    def close(self) -> None:
        with suppress(OSError):
            self._ours.send(None)
        self._ours.close()
        self._theirs.close()
