"""Lines in Braille dots, 2 × 4 to a cell, with letters on top."""

import numpy as np
from rich.segment import Segment
from rich.style import Style

from stack.arrays import Array
from stack.dashboard.cells import PLAIN, Block
from stack.dashboard.text import BRAILLE

_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]], np.uint32)
_FAR = 1e6  # dots


class Canvas:
    """Points are (right, down) in dots. What is drawn later gives a cell its colour."""

    def __init__(self, width: int, height: int) -> None:
        self.size = np.array([2 * width, 4 * height])
        self._dots = np.zeros((height, width), np.uint32)
        self._letters = np.zeros((height, width), np.uint32)
        self._inks = np.zeros((height, width), np.intp)
        self._styles = [PLAIN]

    def lines(self, starts: Array, ends: Array, style: Style, step: float = 1.0) -> None:
        """Straight lines between (k, 2) points, with a dot every `step`. Non-finite ones are left out."""
        usable = (np.abs(starts) < _FAR).all(axis=1) & (np.abs(ends) < _FAR).all(axis=1)
        starts, spans = starts[usable], ends[usable] - starts[usable]
        lengths = np.minimum(np.abs(spans).max(axis=1), 4 * self.size.max())
        counts = np.ceil(lengths / step).astype(np.intp) + 1
        line = np.repeat(np.arange(len(counts)), counts)
        along = (np.arange(len(line)) - (np.cumsum(counts) - counts)[line]) / np.maximum(counts - 1, 1)[line]
        points = starts[line] + along[:, None] * spans[line]
        x, y = points[((points >= 0) & (points < self.size)).all(axis=1)].astype(np.intp).T
        np.bitwise_or.at(self._dots, (y // 4, x // 2), _BITS[y % 4, x % 2])
        self._inks[y // 4, x // 2] = self._ink(style)

    def path(self, points: Array, style: Style, step: float = 1.0) -> None:
        self.lines(points[:-1], points[1:], style, step)

    def write(self, point: Array, text: str, style: Style) -> None:
        """One-cell characters, from the cell that holds `point`."""
        if 0 <= point[0] < self.size[0] and 0 <= point[1] < self.size[1]:
            width = self._dots.shape[1]
            text = text[:width]
            row, column = int(point[1]) // 4, min(int(point[0]) // 2, width - len(text))
            self._letters[row, column : column + len(text)] = [ord(letter) for letter in text]
            self._inks[row, column : column + len(text)] = self._ink(style)

    def block(self) -> Block:
        codes = np.where(self._letters, self._letters, np.where(self._dots, self._dots + BRAILLE, ord(" ")))
        width = codes.shape[1]
        text = codes.astype("<u4").tobytes().decode("utf-32-le")
        rows, columns = np.nonzero(np.diff(self._inks, axis=1, prepend=-1))
        starts = (rows * width + columns).tolist()
        block: Block = [[] for _ in codes]
        inks = self._inks[rows, columns].tolist()
        for start, end, ink in zip(starts, [*starts[1:], len(text)], inks, strict=False):
            block[start // width].append(Segment(text[start:end], self._styles[ink]))
        return block

    def _ink(self, style: Style) -> int:
        self._styles.append(style)
        return len(self._styles) - 1
