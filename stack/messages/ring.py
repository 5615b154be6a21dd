"""A ring of records in shared memory: one writer that never waits, any number of readers, no lock.

Layout: the newest sequence number (8 bytes), then slots of a record and its CRC-32 (8 bytes). A record begins
with its own sequence number, so the checksum covers it. Readers check their private copy, which needs no
memory fence and catches a writer that died mid-slot.
"""

from zlib import crc32

from stack.arrays import Records
from stack.messages.record import Record
from stack.messages.segment import open_segment

_WORD = 8
_RETRIES = 3


class Ring:
    def __init__(self, name: str, kind: type[Record], count: int, slots: int, create: bool = False) -> None:
        self.kind, self.count = kind, count
        self.slots = slots
        self._size = kind.packed_dtype(count).itemsize
        self._stride = self._size + _WORD
        self._bytes = open_segment(name, _WORD + slots * self._stride if create else 0)
        # Aligned 8-byte stores are never seen half done, unlike struct.pack_into's.
        self._words = self._bytes.cast("q")

    @property
    def head(self) -> int:
        return self._words[0]

    def write(self, record: Record) -> None:
        """Publish a record whose `seq` is one more than the last."""
        seq = record.seq
        start = _WORD + seq % self.slots * self._stride
        end = start + self._size
        self._bytes[start:end] = record.buffer
        self._words[end // _WORD] = crc32(record.buffer)
        self._words[0] = seq

    def read(self, seq: int) -> bytes | None:
        """That record, or None if it has been overwritten or is torn."""
        start = _WORD + seq % self.slots * self._stride
        end = start + self._size
        data = self._bytes[start:end].tobytes()
        if crc32(data) != self._words[end // _WORD] or int.from_bytes(data[:_WORD], "little") != seq:
            return None
        return data

    def refresh(self, record: Record) -> bool:
        """Overwrite `record` with the newest one, if there is a newer. A failed read leaves it as it was."""
        if self._words[0] == record.seq:
            return False
        for _ in range(_RETRIES):
            data = self.read(self._words[0])
            if data is not None:
                record.buffer[:] = data
                return True
        return False


class Tail:
    """Reads every record of a ring in batches, and counts those that it was too slow for."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._last = 0
        self.missed = 0

    @property
    def has_news(self) -> bool:
        return self._ring.head != self._last

    def drain(self) -> Records:
        head = self._ring.head
        oldest = max(self._last, head - self._ring.slots) + 1
        records = [data for seq in range(oldest, head + 1) if (data := self._ring.read(seq)) is not None]
        self.missed += head - self._last - len(records)
        self._last = head
        return self._ring.kind.table(b"".join(records), self._ring.count)
