"""Crazyswarm's two trajectory files, polynomial pieces and waypoints, as spreadsheets save them."""

import csv
import math
import re
import unicodedata
from pathlib import Path

from stack.config.text import read_text
from stack.errors import InputError

TERMS = 8  # coefficients per axis, ascending
PIECE_COLUMNS = ("duration", *(f"{axis}^{power}" for axis in "xyz" for power in range(TERMS)))
YAW_COLUMNS = tuple(f"yaw^{power}" for power in range(TERMS))
WAYPOINT_COLUMNS = ("x", "y", "z")
_OPTIONAL_COLUMNS = ("t", "id")  # of waypoints
_UNITS = {"x": "m", "y": "m", "z": "m", "t": "s"}

_WITH_YAW = len(PIECE_COLUMNS) + TERMS
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"#(?!#+$|n/a$|[a-z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!

Row = tuple[int, list[str]]  # line number and cells


def read_trajectory(path: Path, with_yaw: bool = False) -> dict[str, list[float]]:
    """The columns by name: `PIECE_COLUMNS` and perhaps `YAW_COLUMNS`, or `WAYPOINT_COLUMNS` and any of `t` and `id`.

    A header, if any, may give them in any order.
    """
    try:
        rows = _rows(read_text(path))
        first = next((k for k, (_, cells) in enumerate(rows) if _named(cells) or _is_data(cells)), len(rows))
        header = rows[first][1] if first < len(rows) and _named(rows[first][1]) else []
        data = [row for row in rows[first:] if row[1] != header]
        if not data:
            raise ValueError("holds no rows of numbers")
        columns, width = _columns(header, data[0], with_yaw)
        numbers = [_numbers(row, list(columns.values()), width) for row in data]
        return {name: [row[k] for row in numbers] for k, name in enumerate(columns)}
    except InputError as error:
        raise ValueError(str(error)) from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(text: str) -> list[Row]:
    lines = (
        unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "").lower().split("\n")
    )
    kept = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"`')]
    delimiter = max(";\t|, ", key=lambda mark: sum(_is_data(_cells(line, mark)) for _, line in kept[:100]))
    rows = [(number, _cells(line, delimiter)) for number, line in kept]
    return [
        (number, cells) for number, cells in rows if cells and (_named(cells) or not _COMMENT.match(cells[0]))
    ]


def _cells(line: str, delimiter: str) -> list[str]:
    parts = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter))
    cells = [part.strip().strip("\"'") for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers: a row with one typing error must be reported, not skipped as a title."""
    return len(cells) > 1 and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)


def _named(cells: list[str], with_yaw: bool = False) -> dict[str, int] | None:
    names = [_without_unit(cell.strip("# ")) for cell in cells]
    for wanted, optional in ((PIECE_COLUMNS, YAW_COLUMNS * with_yaw), (WAYPOINT_COLUMNS, _OPTIONAL_COLUMNS)):
        if all(name in names for name in wanted):
            return {name: names.index(name) for name in (*wanted, *optional) if name in names}
    return None


def _without_unit(name: str) -> str:
    """`x[m]` and `x (m)` are x. In another unit it is no column of ours."""
    unit = _UNITS.get(name[:1])
    return name[0] if unit and name[1:].strip() in (f"[{unit}]", f"({unit})") else name


def _columns(header: list[str], first: Row, with_yaw: bool) -> tuple[dict[str, int], int]:
    """Where the wanted columns stand, and the most cells that a row may have."""
    if columns := _named(header, with_yaw):
        return columns, len(header)
    line, width = first[0], len(first[1])
    if width == len(WAYPOINT_COLUMNS):
        return {name: k for k, name in enumerate(WAYPOINT_COLUMNS)}, width
    if width == _WITH_YAW:
        return {name: k for k, name in enumerate(PIECE_COLUMNS + YAW_COLUMNS * with_yaw)}, width
    raise ValueError(
        f"line {line} has {width} columns; a polynomial piece has {_WITH_YAW} (duration, then {TERMS} "
        "coefficients each for x, y, z and yaw) and a waypoint has 3, or a header such as id,x,y,z,t "
        "in metres and seconds"
    )


def _numbers(row: Row, columns: list[int], width: int) -> tuple[float, ...]:
    line, cells = row
    if not max(columns) < len(cells) <= width:
        hint = "; with decimal commas, separate the columns by semicolons" if len(cells) > width else ""
        raise ValueError(f"line {line} has {len(cells)} columns, not {width}{hint}")
    numbers = []
    for column in columns:
        cell = cells[column]
        number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(number):
            raise ValueError(f"line {line}, column {column + 1}: {cell[:40]!r} is not a finite number")
        numbers.append(number)
    return tuple(numbers)
