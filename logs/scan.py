"""One pass through a log, front to back, without its index: a cut-off log has none."""

import json
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, Metadata
from mcap.stream_reader import get_chunk_data_stream

from logs.container import MAGIC, MESSAGE, PREFIX
from logs.errors import LogError
from logs.layout import CLOSING, FORMAT_VERSION, OPENING, Layout

_CHANNEL = struct.Struct("<H")

Messages = dict[str, list[memoryview]]


class Scan:
    """`config` and `layouts` are known at once; `summary`, `finished` and `damaged` after `chunks()`."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        self.summary: dict[str, Any] | None = None
        self.finished = False
        self.damaged = 0
        self._file = file
        self._size = os.fstat(file.fileno()).st_size
        magic = file.read(len(MAGIC))
        if not magic:
            raise LogError(f"{path}: the file is empty")
        if not MAGIC.startswith(magic):
            raise LogError(f"{path}: not a flight log (it is not an MCAP file)")
        self._records = self._walk()
        self.config, self.layouts = self._opening()
        self._topics: dict[int, str] = {}

    def _walk(self) -> Iterator[tuple[int, bytes]]:
        while len(prefix := self._file.read(PREFIX.size)) == PREFIX.size:
            opcode, length = PREFIX.unpack(prefix)
            # Zeros are what a power cut leaves at the end of a file.
            if opcode == 0 or length > self._size - self._file.tell():
                return
            yield opcode, self._file.read(length)
            if opcode == Opcode.FOOTER:
                self.finished = self._file.read(len(MAGIC)) == MAGIC
                return

    def _opening(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        for opcode, body in self._records:
            if opcode in (Opcode.CHUNK, Opcode.MESSAGE, Opcode.DATA_END):
                raise LogError(f"{self.path}: an MCAP file, but not a flight log of this program")
            if opcode != Opcode.METADATA:
                continue
            try:
                record = Metadata.read(_stream(body))
                if record.name == OPENING:
                    return self._describe(record.metadata)
            except LogError:
                raise
            except Exception as error:
                raise LogError(f"{self.path}: the log's description is damaged ({error})") from None
        raise LogError(f"{self.path}: the file ends before the log's description, so nothing can be read")

    def _describe(self, opening: dict[str, str]) -> tuple[dict[str, Any], dict[str, Layout]]:
        version = int(opening["version"])
        if version > FORMAT_VERSION:
            raise LogError(
                f"{self.path}: log format {version} is newer than this release reads ({FORMAT_VERSION}); "
                "upgrade mcbf-swarm"
            )
        topics = json.loads(opening["topics"])
        layouts = {name: Layout.from_fields(fields) for name, fields in topics.items()}
        return dict(json.loads(opening["config"])), layouts

    def chunks(self) -> Iterator[Messages]:
        """The messages of each sound chunk, by topic."""
        for opcode, body in self._records:
            try:
                if opcode == Opcode.METADATA and (record := Metadata.read(_stream(body))).name == CLOSING:
                    self.summary = dict(json.loads(record.metadata["summary"]))
                if opcode == Opcode.CHANNEL:
                    self._declare(body)
                if opcode != Opcode.CHUNK:
                    continue
                stream, size = get_chunk_data_stream(Chunk.read(_stream(body)), validate_crc=True)
                messages = self._split(memoryview(stream.read(size)))
            except Exception:  # on damaged bytes the parser and the decompressors raise all sorts
                self.damaged += 1
            else:
                yield messages

    def _declare(self, body: bytes) -> None:
        channel = Channel.read(_stream(body))
        self._topics[channel.id] = channel.topic.removeprefix("/")

    def _split(self, data: memoryview) -> Messages:
        """The library's own splitter builds an object per message, which is several times slower."""
        by_channel: dict[int, list[memoryview]] = {}
        message, header, end = int(Opcode.MESSAGE), MESSAGE.itemsize - PREFIX.size, 0
        while end < len(data):
            opcode, length = PREFIX.unpack_from(data, end)
            start = end + PREFIX.size
            end = start + length
            if opcode == message:
                (number,) = _CHANNEL.unpack_from(data, start)
                by_channel.setdefault(number, []).append(data[start + header : end])
            elif opcode == Opcode.CHANNEL:
                self._declare(bytes(data[start:end]))
        named = {self._topics[number]: messages for number, messages in by_channel.items()}
        return {topic: messages for topic, messages in named.items() if topic in self.layouts}


@contextmanager
def scanning(path: Path) -> Iterator[Scan]:
    if path.exists() and not path.is_file():
        raise LogError(f"{path}: {'a folder' if path.is_dir() else 'a device or a pipe'}, not a log file")
    try:
        file = path.open("rb")
    except OSError as error:
        raise LogError(f"{path}: {error.strerror}") from None
    with file:
        yield Scan(path, file)


def _stream(body: bytes) -> ReadDataStream:
    return ReadDataStream(BytesIO(body))
