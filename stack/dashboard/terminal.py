"""The terminal, taken over and given back. Writing never waits, so a stalled display cannot delay a key."""

import codecs
import locale
import os
import select
import sys
import termios
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from rich.console import COLOR_SYSTEMS, Console

from stack.dashboard.cells import Block
from stack.dashboard.text import ascii_cells

# The alternate screen, no cursor, no wrapping; then clicks, in SGR form, and marked pastes.
_ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l" + "\x1b[?1000h\x1b[?1006h\x1b[?2004h"
_LEAVE = "\x1b[?2004l\x1b[?1006l\x1b[?1000l" + "\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l"
_REPAINT = 10  # frames; wipes what other processes have printed
_LAST_WRITE = 0.5  # s


def usable() -> bool:
    """Standard output is a terminal that can be drawn on, and is not another job's."""
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    try:
        return os.tcgetpgrp(sys.stdout.fileno()) == os.getpgrp()
    except OSError:  # not our controlling terminal, so there are no jobs to tell apart
        return True


class Terminal:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.closed = False
        console = Console()
        self._colours = COLOR_SYSTEMS.get(console.color_system or "")
        self._no_colour = console.no_color
        self._unicode = all(
            codecs.lookup(e).name == "utf-8" for e in (console.encoding, locale.getencoding())
        )
        self._unsent = b""
        self._shown: Block = []
        self._frames = 0

    @property
    def behind(self) -> bool:
        return bool(self._unsent)

    def size(self) -> tuple[int, int]:
        try:
            width, height = os.get_terminal_size(self._descriptor)
        except OSError:
            self.closed = True
            return 80, 24
        return width or 80, height or 24

    def paint(self, block: Block) -> None:
        """Send the lines that changed."""
        self._frames += 1
        whole = len(block) != len(self._shown) or self._frames % _REPAINT == 0
        parts = []
        for row, line in enumerate(block):
            if whole or line != self._shown[row]:
                parts.append(f"\x1b[{row + 1};1H")
                for text, style, _ in line:
                    if style:
                        style = style.without_color if self._no_colour else style
                        text = style.render(text, color_system=self._colours)
                    parts.append(text)
        self._shown = block
        self.write("".join(parts))

    def write(self, text: str) -> None:
        self._unsent += (text if self._unicode else ascii_cells(text)).encode()
        self._flush()

    def wait(self, timeout: float) -> bytes:
        """What was typed, as soon as there is any. Meanwhile, output drains."""
        own = [self._descriptor]
        typed, writable, _ = select.select(own, own if self.behind else [], [], max(timeout, 0))
        if writable:
            self._flush()
        if not typed:
            return b""
        try:
            data = os.read(typed[0], 65536)
        except BlockingIOError:
            return b""
        except OSError:
            data = b""
        self.closed |= not data
        return data

    def finish(self, text: str) -> None:
        self.write(text)
        deadline = time.monotonic() + _LAST_WRITE
        while self.behind and not self.closed and (left := deadline - time.monotonic()) > 0:
            self.wait(left)

    def _flush(self) -> None:
        try:
            self._unsent = self._unsent[os.write(self._descriptor, self._unsent) :]
        except BlockingIOError:
            pass
        except OSError:
            self.closed, self._unsent = True, b""


@contextmanager
def take_terminal() -> Iterator[Terminal]:
    """Keys come from the terminal that shows the picture, so they work whatever standard input is."""
    with ExitStack() as stack:
        descriptor = _reopen(sys.stdout.fileno())
        stack.callback(os.close, descriptor)
        stack.enter_context(_single_keys(descriptor))
        terminal = Terminal(descriptor)
        stack.callback(terminal.finish, _LEAVE)
        terminal.write(_ENTER)
        yield terminal


def _reopen(descriptor: int) -> int:
    """A non-blocking descriptor of our own: the inherited one shares its flags with the shell."""
    for path in (os.ttyname(descriptor), "/dev/tty"):
        with suppress(OSError):
            return os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    return os.dup(descriptor)


@contextmanager
def _single_keys(descriptor: int) -> Iterator[None]:
    before, mode = termios.tcgetattr(descriptor), termios.tcgetattr(descriptor)
    mode[0] &= ~termios.IXON
    mode[3] = mode[3] & ~(termios.ICANON | termios.ECHO | termios.IEXTEN) | termios.NOFLSH
    mode[6][termios.VMIN], mode[6][termios.VTIME] = 1, 0
    # Ctrl-C stays. Ctrl-Z and Ctrl-\ would freeze or kill every process of the flight.
    mode[6][termios.VSUSP] = mode[6][termios.VQUIT] = b"\0"
    termios.tcsetattr(descriptor, termios.TCSANOW, mode)
    termios.tcflush(descriptor, termios.TCIFLUSH)
    try:
        yield
    finally:
        with suppress(termios.error):
            termios.tcflush(descriptor, termios.TCIFLUSH)
            termios.tcsetattr(descriptor, termios.TCSANOW, before)
