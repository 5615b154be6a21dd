"""Fixed-size records, declared as classes.

In memory a record holds its scalars and texts, then `drones`: one element per drone, whose type does not depend on
the swarm's size, so that a kernel is compiled once and reads `state[i].position`. In a table, and so in a log, each
per-drone field is a column of shape (drones, ...).
"""

import ctypes
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from stack.arrays import Drones, Records

Value = TypeVar("Value", int, float, str)


class _Field:
    name: str

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def layout(self, count: int) -> tuple[Any, ...]:
        raise NotImplementedError


class Scalar(_Field, Generic[Value]):
    """One 8-byte number. A record declares these before its other fields."""

    def __init__(self, kind: type[Value]) -> None:
        self.ctype = ctypes.c_int64 if kind is int else ctypes.c_double

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, np.dtype(self.ctype).newbyteorder("<").str

    if TYPE_CHECKING:  # ctypes puts its own descriptor in this one's place

        def __get__(self, record: Any, owner: type) -> Value: ...

        def __set__(self, record: Any, value: Value) -> None: ...


class Text(_Field):
    """UTF-8, cut to `size` bytes (a multiple of 8)."""

    def __init__(self, size: int) -> None:
        self._size = size

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, f"S{self._size}"

    def __get__(self, record: Any, owner: type) -> str:
        return bytes(record.packed[self.name][0]).decode(errors="ignore")

    def __set__(self, record: Any, value: str) -> None:
        record.packed[self.name] = value.encode(errors="replace")[: self._size]


class Fixed(_Field):
    """An array whose shape does not depend on the swarm: a live view that is edited in place."""

    def __init__(self, *shape: int, kind: type = float) -> None:
        self._shape = shape
        self._format = "<i8" if kind is int else "<f8"

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, self._format, self._shape

    def __get__(self, record: Any, owner: type) -> NDArray[Any]:
        view = record.__dict__[self.name] = record.packed[self.name][0]
        return view


class PerDrone(_Field):
    """An array of shape (drones, *shape): a live view that is edited in place."""

    def __init__(self, *shape: int, kind: type = float) -> None:
        self._shape = shape
        self._format = "<i8" if kind is int else "<f8"

    def layout(self, count: int) -> tuple[Any, ...]:
        return self.name, self._format, (count, *self._shape)

    def element(self) -> tuple[Any, ...]:
        return self.name, self._format, self._shape

    def __get__(self, record: Any, owner: type) -> NDArray[Any]:
        view = record.__dict__[self.name] = record.drones[self.name]
        return view


@cache
def _element(fields: tuple[_Field, ...]) -> np.dtype[np.void]:
    """One object per kind of record, which Numba then recognises without comparing fields."""
    return np.dtype([field.element() for field in fields if isinstance(field, PerDrone)], align=True)


if TYPE_CHECKING:  # the stub of a structure would allow any attribute
    from builtins import object as _Structure
    from builtins import type as _StructureType
else:
    _Structure, _StructureType = ctypes.Structure, type(ctypes.Structure)


class _RecordType(_StructureType):
    """Makes the scalars fields of a C structure: a tick touches a hundred, and Python descriptors are slow."""

    def __new__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> Any:
        own = {key: value for key, value in members.items() if isinstance(value, _Field)}
        members["fields"] = fields = (*getattr(bases[0], "fields", ()), *own.values())
        members["_fields_"] = [(key, value.ctype) for key, value in own.items() if isinstance(value, Scalar)]
        for key, value in own.items():
            if isinstance(value, Scalar) and not all(
                isinstance(each, Scalar) for each in fields[: fields.index(value)]
            ):
                raise TypeError(f"{name}.{key} must come before the arrays and texts")
        return super().__new__(cls, name, bases, members)


class Record(_Structure, metaclass=_RecordType):
    """Times are seconds on the run's monotonic clock."""

    fields: ClassVar[tuple[_Field, ...]]
    from_buffer: ClassVar[Any]
    buffer: bytearray

    seq = Scalar(int)  # counts from 1; 0 means that nothing has been published
    time = Scalar(float)  # the "now" that the stage was given
    frame = Scalar(int)  # the mocap frame that led to this record
    arrival = Scalar(float)  # when that frame's datagram arrived
    done = Scalar(float)  # when the record was published

    @classmethod
    @cache
    def dtype(cls, count: int) -> np.dtype[np.void]:
        """Of a row in a table."""
        return np.dtype([field.layout(count) for field in cls.fields])

    @classmethod
    @cache
    def packed_dtype(cls, count: int) -> np.dtype[np.void]:
        shared = [field.layout(count) for field in cls.fields if not isinstance(field, PerDrone)]
        element = _element(cls.fields)
        return np.dtype(shared + [("drones", element, (count,))] * bool(element.names))

    @classmethod
    def table(cls, buffers: bytes | bytearray, count: int) -> Records:
        """The records whose buffers lie end to end, a row each."""
        packed = np.frombuffer(buffers, cls.packed_dtype(count))
        table = np.empty(len(packed), cls.dtype(count))
        for field in cls.fields:
            table[field.name] = (packed["drones"] if isinstance(field, PerDrone) else packed)[field.name]
        return table

    @classmethod
    def pack(cls, table: Records, count: int) -> Records:
        """The reverse of `table`. A field that an older log lacks is zero."""
        packed = np.zeros(len(table), cls.packed_dtype(count))
        for field in cls.fields:
            if field.name in (table.dtype.names or ()):
                (packed["drones"] if isinstance(field, PerDrone) else packed)[field.name] = table[field.name]
        return packed

    def __new__(cls, count: int) -> Self:
        record = cls.from_buffer(buffer := bytearray(cls.packed_dtype(count).itemsize))
        record.buffer = buffer
        return record

    def __init__(self, count: int) -> None:
        dtype = self.packed_dtype(count)
        self.count = count
        self.packed = np.frombuffer(self.buffer, dtype)
        self.drones: Drones = self.packed["drones"][0] if "drones" in (dtype.names or ()) else None

    def copy(self) -> Self:
        twin = type(self)(self.count)
        twin.buffer[:] = self.buffer
        return twin

    def follow(self, cause: "Record", now: float) -> None:
        """Become the next record, led to by the same frame as `cause`."""
        self.seq += 1
        self.time, self.frame, self.arrival = now, cause.frame, cause.arrival
