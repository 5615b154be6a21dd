"""Writes a flight to MCAP."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from logs.container import ChannelSlice, Container
from logs.layout import CLOSING, FORMAT_VERSION, OPENING, Layout, Records

_LAST_SECOND = 9e9  # nanoseconds beyond this overflow


class LogWriter:
    """A new log. It never replaces a file, and OSError (an existing file, a full disk) propagates.

    Each dtype holds 8-byte numbers, arrays of them and `S` text, with `seq` and `time` among them.
    A message's MCAP time is its `time` plus `config["epoch"]`.
    """

    def __init__(
        self, path: str | Path, dtypes: Mapping[str, np.dtype[np.void]], config: Mapping[str, Any]
    ) -> None:
        self._layouts = {name: Layout(dtype) for name, dtype in dtypes.items()}
        self._epoch = float(config.get("epoch", 0.0))
        opening = {
            "version": str(FORMAT_VERSION),
            "config": _json(dict(config)),
            "topics": _json({name: layout.fields() for name, layout in self._layouts.items()}),
        }
        self._file = Path(path).open("xb")  # noqa: SIM115
        try:
            self._mcap = Container(self._file)
            self._mcap.add_metadata(OPENING, opening)
            self._channels = {name: self._register(name) for name in self._layouts}
            self.flush()
        except BaseException:
            self._file.close()
            raise

    def _register(self, topic: str) -> int:
        kind = f"mcbf_swarm/msg/{topic.title().replace('_', '')}"
        return self._mcap.add_channel(f"/{topic}", kind, self._layouts[topic].schema())

    def write(self, batch: Mapping[str, Records]) -> None:
        """Add records, by topic name. Each call makes one compressed chunk, so gather them first."""
        if runs := [self._slice(topic, records) for topic, records in batch.items() if len(records)]:
            self._mcap.add_chunk(runs)

    def _slice(self, topic: str, records: Records) -> ChannelSlice:
        seconds = np.fmin(np.fmax(records["time"] + self._epoch, 0), _LAST_SECOND)
        stamps = np.rint(seconds * 1e9).astype(np.uint64)
        payloads = self._layouts[topic].encode(records)
        return ChannelSlice(self._channels[topic], stamps, records["seq"].astype(np.uint32), payloads)

    def flush(self) -> None:
        """Hand everything to the operating system, so that it outlives this process."""
        self._file.flush()

    def close(self, summary: Mapping[str, Any] | None = None) -> None:
        """Write the summary and the index. Closing twice is harmless."""
        if self._file.closed:
            return
        with self._file:
            if summary is not None:
                self._mcap.add_metadata(CLOSING, {"summary": _json(dict(summary))})
            self._mcap.finish()
            self._file.flush()
            os.fsync(self._file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _json(value: object) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
