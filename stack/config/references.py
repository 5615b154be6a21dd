"""Where a drone, or a moving obstacle, should be at each moment of a mission."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.polynomial import polynomial
from pydantic import Field, ValidationInfo, model_validator

from stack.arrays import Array
from stack.config.schema import Point, Table, beside_file
from stack.config.trajectory_csv import PIECE_COLUMNS, TERMS, WAYPOINT_COLUMNS, YAW_COLUMNS, read_trajectory

Seconds = Annotated[float, Field(ge=0.1, le=3600)]
Piece = Annotated[tuple[float, ...], Field(min_length=len(PIECE_COLUMNS), max_length=len(PIECE_COLUMNS))]
YawPiece = Annotated[tuple[float, ...], Field(min_length=TERMS, max_length=TERMS)]
Heading = Annotated[float, Field(ge=-3600, le=3600)]

MAX_YAW_RATE = math.radians(90)  # the failsafe `spinning` acts from 120 °/s

_MOST_PIECES = 5000
_FARTHEST = 100.0  # m
_MINIMUM_JERK = np.array([0.0, 0, 0, 10, -15, 6, 0, 0])  # from rest at 0 to rest at 1
_MINIMUM_JERK_PEAK = 1.875
_POWERS = np.arange(float(TERMS))


def at_height(point: Sequence[float], height: float) -> Array:
    """A point in space; one of two numbers takes `height`."""
    return np.array((*point, height)[:3], float)


@dataclass(frozen=True)
class Reference:
    """Mission time to rows of position, velocity and acceleration, (3, dim): one piece's table times a basis.

    With a `rate`, the basis is (1, cos, sin) of rate·time. Otherwise it is the powers of the piece's own time.
    """

    tables: Array  # (pieces, 3, dim, TERMS)
    starts: tuple[float, ...] = (0.0,)
    rate: float = 0.0

    def __call__(self, time: float) -> Array:
        if self.rate:
            return self.tables[0, ..., :3].dot((1.0, math.cos(self.rate * time), math.sin(self.rate * time)))
        time = max(time, 0.0)
        piece = bisect_right(self.starts, time) - 1
        return self.tables[piece].dot((time - self.starts[piece]) ** _POWERS)

    def displacement(self, start: Array, moving: int, dim: int) -> "Reference":
        """From `start`, along the first `moving` of `dim` axes."""
        tables = self.tables.copy()
        tables[:, 0, :, 0] -= start
        tables[:, :, moving:] = 0.0
        return replace(self, tables=tables[:, :, :dim])


class Facing(Table):
    """The keys for a drone's heading, counter-clockwise from +x. Without any it keeps the heading that it has."""

    yaw_deg: Heading | None = None
    yaw_rate_deg: float = Field(default=0.0, ge=-math.degrees(MAX_YAW_RATE), le=math.degrees(MAX_YAW_RATE))

    def heading(self, start: Array) -> Reference | None:
        """In radians, along one axis."""
        if self.yaw_deg is None and not self.yaw_rate_deg:
            return None
        terms = np.zeros((1, 1, TERMS))
        terms[..., :2] = np.radians([self.yaw_deg or 0.0, self.yaw_rate_deg])
        return Reference(_with_derivatives(terms))


class Hold(Facing):
    kind: Literal["hold"] = "hold"

    def build(self, start: Array) -> Reference:
        return Reference(_at_rest(start))


class Swing(Facing):
    """start + (to − start)(1 − cos(2πt / period)) / 2: there and back, again and again."""

    kind: Literal["swing"] = "swing"
    to: Point
    period: Seconds

    def build(self, start: Array) -> Reference:
        half = (at_height(self.to, start[2]) - start) / 2
        return _harmonic(start + half, -half, np.zeros(3), self.period)


class Circle(Facing):
    """A level circle through the start, at constant speed."""

    kind: Literal["circle"] = "circle"
    center: Annotated[Point, Field(max_length=2)]
    period: Seconds
    clockwise: bool = False

    def build(self, start: Array) -> Reference:
        center = at_height(self.center, start[2])
        x, y, _ = spoke = start - center
        return _harmonic(center, spoke, np.array([-y, x, 0]) * (-1 if self.clockwise else 1), self.period)


class Waypoints(Facing):
    """Straight minimum-jerk legs, each from rest to rest."""

    kind: Literal["waypoints"] = "waypoints"
    points: tuple[Point, ...] = Field(min_length=1, max_length=_MOST_PIECES)
    file: str | None = None
    id: int | None = None  # whose rows to take from the file
    relative: bool = False
    times: tuple[Seconds, ...] | None = None
    speed: float = Field(0.5, ge=0.01, le=3)
    yaws_deg: tuple[Heading, ...] | None = None  # at each point

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, table: Any, info: ValidationInfo) -> Any:
        columns = _columns_of_file(table, "points", info)
        if columns is None:
            return table
        if "duration" in columns:
            raise ValueError(f'{table["file"]} holds polynomial pieces: use kind = "polynomial"')
        own = _own_rows(columns, table)
        points = np.column_stack([columns[name] for name in WAYPOINT_COLUMNS])[own]
        times = np.array(columns["t"])[own] if "t" in columns and "speed" not in table else None
        relative = table.get("relative", True) is True
        # The first row is where the drone already is, if the others count from it or its time is 0.
        skipped = int(
            len(points) > 1 and (relative or (times is not None and not times[0] and "times" not in table))
        )
        timed = (
            {"times": (times - times[0] * skipped)[skipped:].tolist()}
            if times is not None and times.any()
            else {}
        )
        return {
            "relative": True,
            **timed,
            **table,
            "points": (points - points[0] * relative)[skipped:].tolist(),
        }

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        if self.yaws_deg is not None and len(self.yaws_deg) != len(self.points):
            raise ValueError(f"there are {len(self.points)} points but {len(self.yaws_deg)} yaws_deg")
        if self.yaws_deg and self.yaw_rate_deg:
            raise ValueError("give yaws_deg or yaw_rate_deg, not both")
        if self.times is None:
            return self
        if len(self.times) != len(self.points):
            raise ValueError(f"there are {len(self.points)} points but {len(self.times)} times")
        if any(later - earlier < 0.01 for earlier, later in pairwise(self.times)):
            raise ValueError("times must increase, by at least 0.01 s each")
        return self

    def build(self, start: Array) -> Reference:
        stops = [start + at_height(p, 0) if self.relative else at_height(p, start[2]) for p in self.points]
        corners = np.array([start, *stops])
        legs = np.diff(corners, axis=0)
        if self.times:
            durations = np.diff((0, *self.times))
        else:
            durations = np.maximum(_MINIMUM_JERK_PEAK * np.linalg.norm(legs, axis=1) / self.speed, 0.01)
        return _legs(durations, corners)

    def heading(self, start: Array) -> Reference | None:
        if not self.yaws_deg:
            return super().heading(start)
        corners = np.radians([self.yaw_deg or 0.0, *self.yaws_deg])[:, None]
        return _legs(np.diff(self.build(start).starts), corners)


class Polynomial(Facing):
    """Crazyswarm's pieces, moved to begin at the start. They are kept here, so a log needs no CSV file."""

    kind: Literal["polynomial"] = "polynomial"
    file: str
    pieces: tuple[Piece, ...] = Field(min_length=1, max_length=_MOST_PIECES)
    time_scale: float = Field(1.0, ge=0.1, le=100)
    yaw: bool = False  # follow the file's yaw columns
    yaw_pieces: tuple[YawPiece, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, table: Any, info: ValidationInfo) -> Any:
        if isinstance(table, dict) and not isinstance(table.get("file"), str):
            raise ValueError('needs the name of a CSV file, such as file = "figure8.csv"')
        columns = _columns_of_file(
            table, "pieces", info, isinstance(table, dict) and table.get("yaw") is True
        )
        if columns is None:
            return table
        if "duration" not in columns:
            raise ValueError(
                f'{table["file"]} has three columns, so it holds waypoints: use kind = "waypoints"'
            )
        rows = list(zip(*columns.values(), strict=True))
        yaws = [row[len(PIECE_COLUMNS) :] for row in rows] if set(YAW_COLUMNS) <= set(columns) else []
        return {**table, "pieces": [row[: len(PIECE_COLUMNS)] for row in rows], "yaw_pieces": yaws}

    @model_validator(mode="after")
    def _pieces_plausible(self) -> Self:
        if self.yaw and len(self.yaw_pieces) != len(self.pieces):
            raise ValueError(f"yaw = true needs the columns yaw^0 to yaw^7 in {self.file}")
        if self.yaw and (self.yaw_deg is not None or self.yaw_rate_deg):
            raise ValueError("give yaw = true, or yaw_deg and yaw_rate_deg, not both")
        # Pieces need not join: Crazyswarm's own examples jump by up to 0.35 m.
        durations, coefficients = self._arrays()
        for number, (duration, piece) in enumerate(zip(durations, coefficients, strict=True), 1):
            where = f"{self.file}: piece {number}"
            if not 0 < duration <= 3600:
                raise ValueError(f"{where} lasts {duration:g} s; it must be more than 0 and at most 3600")
            with np.errstate(all="ignore"):
                path = polynomial.polyval(np.linspace(0, duration, 2 * TERMS), piece.T)
            if not np.abs(path).max() <= _FARTHEST:
                raise ValueError(f"{where} goes beyond {_FARTHEST:g} m; the units are metres and seconds")
        return self

    def _arrays(self) -> tuple[Array, Array]:
        pieces = np.array(self.pieces)
        return pieces[:, 0], pieces[:, 1:].reshape(-1, 3, TERMS)

    def build(self, start: Array) -> Reference:
        durations, coefficients = self._arrays()
        coefficients = coefficients / self.time_scale**_POWERS
        coefficients[:, :, 0] += start - coefficients[0, :, 0]
        return piecewise(durations * self.time_scale, coefficients)

    def heading(self, start: Array) -> Reference | None:
        if not self.yaw:
            return super().heading(start)
        coefficients = np.array(self.yaw_pieces)[:, None] / self.time_scale**_POWERS
        return piecewise(self._arrays()[0] * self.time_scale, coefficients)


class Goal(Facing):
    """Get there, by a way that the planner finds."""

    kind: Literal["goal"] = "goal"
    to: Point

    def build(self, start: Array) -> Reference:
        return Reference(_at_rest(at_height(self.to, start[2])))


MotionSpec = Annotated[Hold | Swing | Circle | Waypoints | Polynomial, Field(discriminator="kind")]
ReferenceSpec = Annotated[Hold | Swing | Circle | Waypoints | Polynomial | Goal, Field(discriminator="kind")]


def _columns_of_file(
    table: Any, key: str, info: ValidationInfo, with_yaw: bool = False
) -> dict[str, list[float]] | None:
    """The columns of the table's `file`, unless they already stand under `key`."""
    if not isinstance(table, dict) or key in table or not isinstance(table.get("file"), str):
        return None
    return read_trajectory(beside_file(table["file"], info), with_yaw)


def _own_rows(columns: dict[str, list[float]], table: dict[str, Any]) -> list[int] | slice:
    ids, wanted = list(dict.fromkeys(columns.get("id", ()))), table.get("id")
    if wanted is None and len(ids) <= 1:
        return slice(None)
    if wanted not in ids:
        held = (
            f"the paths of ids {', '.join(f'{number:g}' for number in ids[:12])}" if ids else "no id column"
        )
        raise ValueError(f"{table['file']} holds {held}; the key `id` must choose one that it has")
    return [row for row, number in enumerate(columns["id"]) if number == wanted]


def _at_rest(position: Array) -> Array:
    table = np.zeros((1, 3, len(position), TERMS))
    table[0, 0, :, 0] = position
    return table


def _harmonic(center: Array, along_cos: Array, along_sin: Array, period: float) -> Reference:
    rate = 2 * math.pi / period
    basis = np.array([center, along_cos, along_sin])
    turn = rate * np.array([[0, 0, 0], [0, 0, 1], [0, -1, 0]])  # differentiates the basis
    table = np.zeros((1, 3, 3, TERMS))
    table[0, ..., :3] = np.stack([basis, turn @ basis, turn @ turn @ basis]).transpose(0, 2, 1)
    return Reference(table, rate=rate)


def _legs(durations: Array, corners: Array) -> Reference:
    coefficients = np.diff(corners, axis=0)[:, :, None] * _MINIMUM_JERK / durations[:, None, None] ** _POWERS
    coefficients[:, :, 0] = corners[:-1]
    return piecewise(durations, coefficients)


def _with_derivatives(coefficients: Array) -> Array:
    differentiate = np.diag(_POWERS[1:], -1)
    velocity = coefficients @ differentiate
    return np.stack([coefficients, velocity, velocity @ differentiate], axis=1)


def piecewise(durations: Array, coefficients: Array) -> Reference:
    """Pieces (k, dim, TERMS) in local time, then rest where the last one ends."""
    rest = _at_rest(coefficients[-1] @ durations[-1] ** _POWERS)
    tables = np.concatenate([_with_derivatives(coefficients), rest])
    return Reference(tables, (0.0, *np.cumsum(durations).tolist()))
