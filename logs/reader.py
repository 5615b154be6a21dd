"""Loads a log as NumPy arrays, and copies a cut-off one into an indexed file."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from logs.errors import LogError
from logs.layout import Records
from logs.scan import Scan, scanning
from logs.writer import LogWriter


@dataclass(frozen=True, eq=False)
class Flight:
    path: Path
    config: dict[str, Any] = field(repr=False)
    summary: dict[str, Any] | None = field(repr=False)
    complete: bool  # closed by its writer, and undamaged
    topics: dict[str, Records] = field(repr=False)

    def __getitem__(self, topic: str) -> Records:
        if topic not in self.topics:
            raise KeyError(f"{self.path} has no topic {topic!r}; it has {', '.join(self.topics)}")
        return self.topics[topic]

    def __contains__(self, topic: str) -> bool:
        return topic in self.topics

    def values(self) -> dict[str, tuple[NDArray[np.float64], NDArray[np.float64]]]:
        """What scripts, controllers and the firmware logged, by name: record times (T,), and values (T,) or (T, n)."""
        found = {}
        tables = [
            table for topic, table in self.topics.items() if topic.rstrip("0123456789").endswith("_value")
        ]
        if not tables:
            return {}
        records = np.concatenate(tables)
        for name in np.unique(records["name"]):
            own = records[records["name"] == name]
            own = own[np.argsort(own["time"], kind="stable")]
            found[name.decode(errors="ignore")] = (
                own["time"],
                own["values" if own["per_drone"].any() else "value"],
            )
        return found


def load(path: str | Path, only: Sequence[str] = ("*",)) -> Flight:
    """Read a log, or what is sound of a cut-off or damaged one. The file is never changed.

    `only` saves memory: it keeps the fields that match a pattern, such as "state.position" or "*.time".
    """
    with scanning(Path(path)) as scan:
        dtypes = _select(scan, [only] if isinstance(only, str) else only)
        # A bytearray grows in place, where concatenating would need the memory twice.
        stores = {topic: bytearray() for topic in dtypes}
        for batch in _batches(scan, dtypes):
            for topic, records in batch.items():
                stores[topic] += records.tobytes()
    topics = {topic: np.frombuffer(stores[topic], dtype) for topic, dtype in dtypes.items()}
    return Flight(scan.path, scan.config, scan.summary, scan.finished and not scan.damaged, topics)


def repair(path: str | Path, out: str | Path) -> None:
    """Copy what is sound of a log into a new file with the index that viewers need."""
    with scanning(Path(path)) as scan:
        dtypes = _select(scan, ["*"])
        try:
            with LogWriter(out, dtypes, scan.config) as writer:
                for batch in _batches(scan, dtypes):
                    writer.write(batch)
                writer.close(scan.summary)
        except FileExistsError:
            raise LogError(f"{out}: already exists, and a log is never overwritten") from None
        except OSError as error:
            raise LogError(f"{out}: {error.strerror}") from None


def _select(scan: Scan, patterns: Sequence[str]) -> dict[str, np.dtype[np.void]]:
    dtypes = {}
    for topic, layout in scan.layouts.items():
        names = [
            name
            for name in layout.dtype.names or ()
            if any(pattern == topic or fnmatchcase(f"{topic}.{name}", pattern) for pattern in patterns)
        ]
        if names:
            dtypes[topic] = layout.subset(names)
    return dtypes


def _batches(scan: Scan, dtypes: Mapping[str, np.dtype[np.void]]) -> Iterator[dict[str, Records]]:
    for chunk in scan.chunks():
        try:
            yield {
                topic: scan.layouts[topic].decode(messages, dtypes[topic])
                for topic, messages in chunk.items()
                if topic in dtypes
            }
        except (ValueError, struct.error):
            raise LogError(f"{scan.path}: its messages do not match the log's description") from None
