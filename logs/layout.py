"""The stored form of a record: little-endian CDR, with its numbers first and then its texts."""

import math
import struct
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

Records = NDArray[np.void]

FORMAT_VERSION = 1
# Names of the MCAP metadata records.
OPENING = "mcbf.log"
CLOSING = "mcbf.summary"

_CDR_HEADER = b"\x00\x01\x00\x00"
_ROS_TYPES = {"<f8": "float64", "<i8": "int64", "<u8": "uint64"}
_LENGTH = struct.Struct("<I")


class Layout:
    """Converts between one topic's records and its messages.

    Every number takes 8 bytes, so the numbers as NumPy stores them are already aligned as CDR wants.
    """

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        names = dtype.names or ()
        self.dtype = repack_fields(dtype)
        self._texts = [name for name in names if dtype[name].kind == "S"]
        self._numbers = [name for name in names if name not in self._texts]
        for name in self._numbers:
            if dtype[name].base.str not in _ROS_TYPES:
                raise ValueError(f"field {name} is {dtype[name]}; a log stores 8-byte numbers and text")
        self._head = np.dtype([("_cdr", "V4"), *((name, dtype[name]) for name in self._numbers)])
        self._no_text = _strings([b""] * len(self._texts))

    @classmethod
    def from_fields(cls, fields: Sequence[Sequence[Any]]) -> "Layout":
        return cls(np.dtype([(name, kind, tuple(shape)) for name, kind, shape in fields]))

    def fields(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """Name, type and shape of each field, for JSON. A ROS schema cannot hold a 2-D shape."""
        return [(name, self.dtype[name].base.str, self.dtype[name].shape) for name in self.dtype.names or ()]

    def schema(self) -> str:
        """The `ros2msg` definition."""
        lines = []
        for name in self._numbers:
            kind, shape = _ROS_TYPES[self.dtype[name].base.str], self.dtype[name].shape
            lines.append(f"{kind}[{math.prod(shape)}] {name}  # shape {shape}" if shape else f"{kind} {name}")
        return "\n".join([*lines, *(f"string {name}" for name in self._texts), ""])

    def encode(self, records: Records) -> list[bytes]:
        heads = np.empty(len(records), self._head)
        heads["_cdr"] = _CDR_HEADER
        for name in self._numbers:
            heads[name] = records[name]
        messages: list[bytes] = heads.view(f"V{heads.itemsize}").tolist()
        if not self._texts:
            return messages
        texts = zip(*(records[name].tolist() for name in self._texts), strict=True)
        return [
            head + (_strings(row) if any(row) else self._no_text)
            for head, row in zip(messages, texts, strict=True)
        ]

    def subset(self, names: Collection[str]) -> np.dtype[np.void]:
        return np.dtype([(name, self.dtype[name]) for name in self.dtype.names or () if name in names])

    def decode(self, messages: Sequence[memoryview], dtype: np.dtype[np.void]) -> Records:
        """The fields that `dtype`, a subset of ours, names."""
        size = self._head.itemsize
        heads = np.frombuffer(b"".join([message[:size] for message in messages]), self._head, len(messages))
        records = np.zeros(len(messages), dtype)
        wanted = dtype.names or ()
        for name in set(wanted) - set(self._texts):
            records[name] = heads[name]
        if any(name in wanted for name in self._texts):
            for index, message in enumerate(messages):
                if message[size:] != self._no_text:
                    self._read_texts(message[size:], records[index])
        return records

    def _read_texts(self, data: memoryview, record: np.void) -> None:
        at = 0
        for name in self._texts:
            (length,) = _LENGTH.unpack_from(data, at)
            if name in (record.dtype.names or ()):
                record[name] = bytes(data[at + 4 : at + 3 + length])
            at += 4 + length + -length % 4


def _strings(texts: Sequence[bytes]) -> bytes:
    data = b""
    for text in texts:
        # A field of fixed size may end in half a character, which other readers would refuse.
        whole = text.decode(errors="ignore").encode()
        data += bytes(-len(data) % 4) + _LENGTH.pack(len(whole) + 1) + whole + b"\0"
    return data
