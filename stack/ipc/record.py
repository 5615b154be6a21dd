"""Fixed-size records, declared as classes and stored as one flat NumPy record."""

from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value", int, float, str)


class _Field:
    name: str

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def layout(self, count: int) -> tuple[Any, ...]:
        raise NotImplementedError


class Scalar(_Field, Generic[Value]):
    """One 8-byte number."""

    def __init__(self, kind: type[Value]) -> None:
        self._format = "<i8" if kind is int else "<f8"

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, self._format

    def __get__(self, record: Any, owner: type) -> Value:
        return record.cells[self.name][0]

    def __set__(self, record: Any, value: Value) -> None:
        record.cells[self.name][0] = value


class Text(_Field):
    """UTF-8, cut to `size` bytes (a multiple of 8)."""

    def __init__(self, size: int) -> None:
        self._size = size

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, f"S{self._size}"

    def __get__(self, record: Any, owner: type) -> str:
        return bytes(record.row[self.name][0]).decode(errors="ignore")

    def __set__(self, record: Any, value: str) -> None:
        record.row[self.name] = value.encode(errors="replace")[: self._size]


class PerDrone(_Field):
    """An array of shape (drones, *shape): a live view that is edited in place."""

    def __init__(self, *shape: int, kind: type = float) -> None:
        self._shape = shape
        self._format = "<i8" if kind is int else "<f8"

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, self._format, (count, *self._shape)

    def __get__(self, record: Any, owner: type) -> NDArray[Any]:
        view = record.__dict__[self.name] = record.row[self.name][0]
        return view


class Record:
    """Times are seconds on the run's monotonic clock."""

    fields: ClassVar[tuple[_Field, ...]]

    seq = Scalar(int)  # counts from 1; 0 means that nothing has been published
    time = Scalar(float)  # the "now" that the stage was given
    frame = Scalar(int)  # the mocap frame that led to this record
    arrival = Scalar(float)  # when that frame's datagram arrived
    done = Scalar(float)  # when the record was published

    def __init_subclass__(cls) -> None:
        members = (value for base in reversed(cls.__mro__) for value in vars(base).values())
        cls.fields = tuple(value for value in members if isinstance(value, _Field))

    @classmethod
    def dtype(cls, count: int) -> np.dtype[np.void]:
        return np.dtype([field.layout(count) for field in cls.fields])

    def __init__(self, count: int) -> None:
        dtype = self.dtype(count)
        self.count = count
        self.buffer = bytearray(dtype.itemsize)
        self.row = np.frombuffer(self.buffer, dtype)
        # A memoryview reads and writes a Python number several times faster than NumPy does.
        self.cells = {
            name: memoryview(self.buffer)[offset : offset + 8].cast("q" if kind.kind == "i" else "d")
            for name, (kind, offset, *_) in (dtype.fields or {}).items()
            if kind.kind in "if"
        }

    def copy(self) -> Self:
        twin = type(self)(self.count)
        twin.buffer[:] = self.buffer
        return twin

    def follow(self, cause: "Record", now: float) -> None:
        """Become the next record, led to by the same frame as `cause`."""
        self.seq += 1
        self.time = now
        self.frame = cause.frame
        self.arrival = cause.arrival
