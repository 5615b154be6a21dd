"""The deadline monitor: each stage's latency, and the whole chain's, from the stamps in its records."""

import numpy as np

from stack.arrays import Array, Batch, Records
from stack.messages.processes import STAGE_OF, kind_of
from stack.messages.topics import TOPICS, Topic

_BINS_PER_DECADE = 200
_DECADES = 8  # from 1 µs
_REMEMBERED = 4096


class Histogram:
    """Quantiles to about 1 % in constant memory. Seconds in, microseconds out."""

    def __init__(self) -> None:
        self._counts = np.zeros(_BINS_PER_DECADE * _DECADES, np.int64)
        self._max = 0.0
        self.total = 0

    def add(self, seconds: Array) -> None:
        if len(seconds):
            micros = np.maximum(seconds * 1e6, 1.0)
            bins = np.minimum(np.log10(micros) * _BINS_PER_DECADE, len(self._counts) - 1)
            np.add.at(self._counts, bins.astype(np.int64), 1)
            self._max = max(self._max, float(micros.max()))
            self.total += len(seconds)

    def summary(self) -> dict[str, float]:
        ranks = np.ceil(np.array([0.5, 0.99]) * self.total)
        bins = np.searchsorted(np.cumsum(self._counts), ranks)
        p50, p99 = np.minimum(10 ** ((bins + 0.5) / _BINS_PER_DECADE), self._max)
        return {"p50": round(float(p50), 1), "p99": round(float(p99), 1), "max": round(self._max, 1)}


class StageTiming:
    def __init__(self, deadline: float) -> None:
        self.deadline = deadline  # s after the frame's arrival
        self.own = Histogram()  # from its inputs' publication to its own
        self.since_arrival = Histogram()
        self.late = 0
        self.skipped = 0  # states that it never answered, because a newer one had come

    @property
    def misses(self) -> int:
        return self.late + max(self.skipped, 0)

    def add(self, started: Array, records: Records) -> None:
        elapsed = records["done"] - records["arrival"]
        self.own.add(records["done"] - started)
        self.since_arrival.add(elapsed)
        self.late += int(np.count_nonzero(elapsed > self.deadline))


class DeadlineMonitor:
    """`stages` holds mocap, filter, altitude and radio; the radio's `since_arrival` is the whole chain."""

    def __init__(self) -> None:
        self.stages = {stage: StageTiming(TOPICS[name].deadline or 0) for name, stage in STAGE_OF.items()}
        self._done = {name: np.zeros(_REMEMBERED) for name in STAGE_OF}
        self._behind: dict[str, int] = {}

    def add(self, batch: Batch) -> None:
        """Take new records by topic name. Drain consumers before producers, so that no input is missing."""
        for kind, stage in STAGE_OF.items():
            for name, records in batch.items():
                if kind_of(name) == kind and len(records):
                    self._done[kind][records["seq"] % _REMEMBERED] = records["done"]
                    if kind != "state":
                        self.stages[stage].skipped += self._newly_skipped(name, records)
                    if kind == "command":
                        records = records[records["fresh"] == 1]
                    self.stages[stage].add(self._started(TOPICS[kind], records), records)

    def _newly_skipped(self, name: str, records: Records) -> int:
        """How much further the states' count has run ahead of the answers' count."""
        behind = records["state_seq"] - records["seq"]
        idle = records["fresh"] == 0 if name.startswith("command") else np.zeros(len(records), bool)
        before = self._behind.get(name, behind[0] + idle[0])
        self._behind[name] = behind[-1]
        return int(behind[-1] - before + idle.sum())

    def _started(self, topic: Topic, records: Records) -> Array:
        started = records["arrival"]
        for name in topic.after:
            started = np.maximum(started, self._done[name][records[f"{name}_seq"] % _REMEMBERED])
        return started
