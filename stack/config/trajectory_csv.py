"""Crazyswarm's two trajectory files, polynomial pieces and waypoints, as spreadsheets save them."""

import csv
import math
import re
from pathlib import Path

from stack.config.text import read_text
from stack.errors import InputError

TERMS = 8  # coefficients per axis, ascending
PIECE_COLUMNS = ("duration", *(f"{axis}^{power}" for axis in "xyz" for power in range(TERMS)))
WAYPOINT_COLUMNS = ("x", "y", "z")

_WITH_YAW = len(PIECE_COLUMNS) + TERMS
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")

Row = tuple[int, list[str]]  # line number and cells


def read_trajectory(path: Path) -> list[tuple[float, ...]]:
    """Rows of `PIECE_COLUMNS` or of `WAYPOINT_COLUMNS`. A header, if any, may give them in any order."""
    try:
        rows = _rows(read_text(path))
        first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if first is None:
            raise ValueError("holds no rows of numbers")
        data = [row for row in rows[first:] if first == 0 or row[1] != rows[first - 1][1]]
        columns, width = _columns(rows[:first], data[0])
        return [_numbers(row, columns, width) for row in data]
    except InputError as error:
        raise ValueError(str(error)) from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(text: str) -> list[Row]:
    lines = text.replace("\u2212", "-").replace("\u00a0", " ").replace("\u200b", "").split("\n")
    kept = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    numeric = [line for _, line in kept if not re.search(r"[a-df-zA-DF-Z#]", line)] or lines
    delimiter = next((mark for mark in ";\t|," if mark in numeric[-1].strip()), " ")
    rows = []
    for number, line in kept:
        parts = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter))
        cells = [cell.strip().strip("\"'").lower() for cell in parts]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (cells[0].startswith("#") and not _named(cells)):
            rows.append((number, cells))
    return rows


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers: a row with one typing error must be reported, not skipped as a title."""
    return len(cells) > 1 and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)


def _named(cells: list[str]) -> list[int] | None:
    names = [cell.strip("# ") for cell in cells]
    for wanted in (PIECE_COLUMNS, WAYPOINT_COLUMNS):
        if all(name in names for name in wanted):
            return [names.index(name) for name in wanted]
    return None


def _columns(preamble: list[Row], first: Row) -> tuple[list[int], int]:
    """Where the wanted columns stand, and the most cells that a row may have."""
    for _, cells in reversed(preamble):
        if columns := _named(cells):
            return columns, len(cells)
    line, width = first[0], len(first[1])
    if width == len(WAYPOINT_COLUMNS):
        return list(range(width)), width
    if width == _WITH_YAW:
        return list(range(len(PIECE_COLUMNS))), width
    raise ValueError(
        f"line {line} has {width} columns; a polynomial piece has {_WITH_YAW} (duration, then {TERMS} "
        "coefficients each for x, y, z and yaw) and a waypoint has 3"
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
