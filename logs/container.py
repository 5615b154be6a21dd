"""Lays out an MCAP file, a chunk at a time.

`mcap.writer.Writer` builds objects for each message and keeps some for each chunk. Here NumPy frames a whole
batch at once and the index is kept packed; the library still serialises every other record.
"""

import struct
import zlib
from collections.abc import Sequence
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np
import zstandard
from mcap import records as mcap
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

MAGIC = b"\x89MCAP0\r\n"
PREFIX = struct.Struct("<BQ")  # of every record: opcode and length
MESSAGE = np.dtype(
    [
        ("opcode", "u1"),
        ("length", "<u8"),
        ("channel", "<u2"),
        ("sequence", "<u4"),
        ("log_time", "<u8"),
        ("publish_time", "<u8"),
    ]
)


class ChannelSlice(NamedTuple):
    """Consecutive messages of one channel; at least one."""

    channel: int
    stamps: NDArray[np.uint64]  # ns
    sequence: NDArray[np.uint32]
    payloads: list[bytes]


class Container:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._offset = 0
        self._compressor = zstandard.ZstdCompressor(level=1)
        kinds = (Opcode.SCHEMA, Opcode.CHANNEL, Opcode.STATISTICS, Opcode.CHUNK_INDEX, Opcode.METADATA_INDEX)
        self._summary = {kind: bytearray() for kind in kinds}
        self._totals = mcap.Statistics(
            attachment_count=0,
            channel_count=0,
            channel_message_counts={},
            chunk_count=0,
            message_count=0,
            message_end_time=0,
            message_start_time=0,
            metadata_count=0,
            schema_count=0,
        )
        self._put(MAGIC + _packed(mcap.Header(profile="ros2", library="mcbf-swarm")))

    def _put(self, data: bytes | bytearray) -> int:
        """Append, and return where the data starts."""
        self._file.write(data)
        self._offset += len(data)
        return self._offset - len(data)

    def add_metadata(self, name: str, values: dict[str, str]) -> None:
        record = _packed(mcap.Metadata(name=name, metadata=values))
        index = mcap.MetadataIndex(offset=self._put(record), length=len(record), name=name)
        self._summary[Opcode.METADATA_INDEX] += _packed(index)
        self._totals.metadata_count += 1

    def add_channel(self, topic: str, kind: str, definition: str) -> int:
        number = self._totals.channel_count = self._totals.schema_count = self._totals.channel_count + 1
        schema = mcap.Schema(id=number, name=kind, encoding="ros2msg", data=definition.encode())
        channel = mcap.Channel(id=number, topic=topic, message_encoding="cdr", metadata={}, schema_id=number)
        for opcode, record in ((Opcode.SCHEMA, _packed(schema)), (Opcode.CHANNEL, _packed(channel))):
            self._put(record)
            self._summary[opcode] += record
        self._totals.channel_message_counts[number] = 0
        return number

    def add_chunk(self, slices: Sequence[ChannelSlice]) -> None:
        data, indexes = _frame(slices)
        first, last = (
            min(int(part.stamps.min()) for part in slices),
            max(int(part.stamps.max()) for part in slices),
        )
        chunk = mcap.Chunk(
            compression="zstd",
            data=self._compressor.compress(data),
            message_start_time=first,
            message_end_time=last,
            uncompressed_crc=zlib.crc32(data),
            uncompressed_size=len(data),
        )
        start = self._put(_packed(chunk))
        end = self._offset
        offsets = {part.channel: self._put(index) for part, index in zip(slices, indexes, strict=True)}
        self._summary[Opcode.CHUNK_INDEX] += _packed(
            mcap.ChunkIndex(
                chunk_start_offset=start,
                chunk_length=end - start,
                compression=chunk.compression,
                compressed_size=len(chunk.data),
                uncompressed_size=len(data),
                message_start_time=first,
                message_end_time=last,
                message_index_offsets=offsets,
                message_index_length=self._offset - end,
            )
        )
        self._count(slices, first, last)

    def _count(self, slices: Sequence[ChannelSlice], first: int, last: int) -> None:
        totals = self._totals
        totals.message_start_time = min(totals.message_start_time, first) if totals.chunk_count else first
        totals.message_end_time = max(totals.message_end_time, last)
        totals.chunk_count += 1
        for part in slices:
            totals.message_count += len(part.payloads)
            totals.channel_message_counts[part.channel] += len(part.payloads)

    def finish(self) -> None:
        """Write the summary section and the footer. A checksum of 0 means that there is none."""
        self._put(_packed(mcap.DataEnd(data_section_crc=0)))
        self._summary[Opcode.STATISTICS] += _packed(self._totals)
        start = self._offset
        groups = [
            mcap.SummaryOffset(group_opcode=opcode, group_start=self._put(group), group_length=len(group))
            for opcode, group in self._summary.items()
            if group
        ]
        offsets = self._put(b"".join(map(_packed, groups)))
        self._put(
            _packed(mcap.Footer(summary_start=start, summary_offset_start=offsets, summary_crc=0)) + MAGIC
        )


def _frame(slices: Sequence[ChannelSlice]) -> tuple[bytes, list[bytes]]:
    """A chunk's message records, and the message index of each slice."""
    parts: list[bytes] = []
    indexes, offset = [], 0
    for part in slices:
        sizes = np.fromiter(map(len, part.payloads), np.uint64, len(part.payloads)) + MESSAGE.itemsize
        heads = np.empty(len(sizes), MESSAGE)
        heads["opcode"], heads["length"], heads["channel"] = Opcode.MESSAGE, sizes - PREFIX.size, part.channel
        heads["sequence"], heads["log_time"], heads["publish_time"] = part.sequence, part.stamps, part.stamps
        parts += chain.from_iterable(
            zip(heads.view(f"V{MESSAGE.itemsize}").tolist(), part.payloads, strict=True)
        )
        ends = offset + sizes.cumsum()
        offset = int(ends[-1])
        entries = np.column_stack([part.stamps, ends - sizes]).astype("<u8").tobytes()
        body = struct.pack("<HI", part.channel, len(entries)) + entries
        indexes.append(PREFIX.pack(Opcode.MESSAGE_INDEX, len(body)) + body)
    return b"".join(parts), indexes


def _packed(record: mcap.McapRecord) -> bytes:
    builder = RecordBuilder()
    record.write(builder)
    return builder.end()
