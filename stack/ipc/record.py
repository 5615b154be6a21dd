"""Fixed-size records, declared as classes and stored as one flat NumPy record."""

from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value", int, float, str)

SEQ, _TIME, _FRAME, _ARRIVAL = range(4)  # the first words of every record


class _Field:
    name: str

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def layout(self, count: int) -> tuple[Any, ...]:
        raise NotImplementedError


class Scalar(_Field, Generic[Value]):
    """One 8-byte number. A record declares these before its other fields."""

    word: int  # its place in the record

    def __init__(self, kind: type[Value]) -> None:
        self._whole = kind is int

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, "<i8" if self._whole else "<f8"

    def __get__(self, record: Any, owner: type) -> Value:
        return (record.ints if self._whole else record.floats)[self.word]

    def __set__(self, record: Any, value: Value) -> None:
        (record.ints if self._whole else record.floats)[self.word] = value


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
        for word, scalar in enumerate(field for field in cls.fields if isinstance(field, Scalar)):
            if cls.fields[word] is not scalar:
                raise TypeError(f"{cls.__name__}.{scalar.name} must come before the arrays and texts")
            scalar.word = word

    @classmethod
    def dtype(cls, count: int) -> np.dtype[np.void]:
        return np.dtype([field.layout(count) for field in cls.fields])

    def __init__(self, count: int) -> None:
        dtype = self.dtype(count)
        self.count = count
        self.buffer = bytearray(dtype.itemsize)
        self.row = np.frombuffer(self.buffer, dtype)
        # A memoryview reads and writes a Python number several times faster than NumPy does.
        self.ints, self.floats = memoryview(self.buffer).cast("q"), memoryview(self.buffer).cast("d")

    def copy(self) -> Self:
        twin = type(self)(self.count)
        twin.buffer[:] = self.buffer
        return twin

    def follow(self, cause: "Record", now: float) -> None:
        """Become the next record, led to by the same frame as `cause`."""
        self.ints[SEQ] += 1
        self.floats[_TIME] = now
        self.ints[_FRAME], self.floats[_ARRIVAL] = cause.ints[_FRAME], cause.floats[_ARRIVAL]
