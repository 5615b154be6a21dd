"""Blocks of rich segments, put together by hand: rich's own tables and layouts would take several times
the processor time, from cores that the flight needs. Segments also never read markup."""

from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len, set_cell_size
from rich.segment import Segment
from rich.style import Style

Line = list[Segment]
Block = list[Line]

PLAIN = Style()
BOLD = Style(bold=True)
FAINT = Style(color="bright_black")
TITLE = Style(color="cyan", bold=True)
GOOD = Style(color="green")
WARN = Style(color="yellow")
BAD = Style(color="bright_red", bold=True)
PICKED = Style(color="magenta", bold=True)
ALARM = Style(color="bright_white", bgcolor="red", bold=True)
REVERSE = Style(reverse=True)


def fit(block: Block, width: int, height: int) -> Block:
    """Crop or pad to exactly this size."""
    lines = (block + [[]] * height)[: max(height, 0)]
    return [Segment.adjust_line_length(line, max(width, 0)) for line in lines]


def beside(left: Block, right: Block) -> Block:
    return [[*a, Segment("│", FAINT), *b] for a, b in zip(left, right, strict=True)]


def rule(title: str, width: int, remark: str = "") -> Line:
    """A panel's first line. The remark is left out where it does not fit."""
    space = width - cell_len(title) - 3
    remark = f" {remark} " if remark and cell_len(remark) + 2 <= space else ""
    dashes = "─" * (space - cell_len(remark))
    return [Segment("─ ", FAINT), Segment(title, TITLE), Segment(f" {dashes}", FAINT), Segment(remark)]


def shorten(text: str, width: int) -> str:
    """Exactly `width` cells. Names tend to differ at their ends, so the middle goes."""
    if cell_len(text) <= width or width < 5:
        return set_cell_size(text, width)
    tail = text[-2:]
    return set_cell_size(set_cell_size(text, max(width - 1 - cell_len(tail), 0)) + "…" + tail, width)


@dataclass(frozen=True)
class Column:
    title: str
    width: int
    left: bool = False
    need: int = 9  # the lowest goes first when the table is too wide


def table(columns: Sequence[Column], rows: Sequence[Sequence[tuple[str, Style]]], width: int) -> Block:
    """A heading line, which serves as the panel's rule, and a line per row."""
    shown = list(range(len(columns)))
    while (spare := width - sum(columns[i].width + 1 for i in shown) + 1) < 0 and len(shown) > 1:
        shown.remove(min(reversed(shown), key=lambda i: columns[i].need))
    gap = " " * (1 + min(max(spare, 0) // len(shown), 2))

    def cell(column: Column, text: str) -> str:
        return (shorten(text, column.width) if column.left else text.rjust(column.width)) + gap

    heading = [Segment(cell(columns[i], columns[i].title), TITLE) for i in shown]
    return [heading, *([Segment(cell(columns[i], row[i][0]), row[i][1]) for i in shown] for row in rows)]


def number(value: float, digits: int = 2) -> str:
    """At most six cells, whatever the value; a dash when it is unknown."""
    if value != value or abs(value) == float("inf"):
        return "-"
    text = f"{value:z.{digits}f}"
    return text if len(text) <= 6 else f"{value:.0f}" if abs(value) < 99999 else "huge"
