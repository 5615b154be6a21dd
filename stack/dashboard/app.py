"""The dashboard's loop."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.segment import Segment

from stack.dashboard import terminal as tty
from stack.dashboard.cells import BAD, Block, fit
from stack.dashboard.controls import Controls
from stack.dashboard.flight import Flight
from stack.dashboard.keys import KeyDecoder
from stack.dashboard.progress import ProgressLines
from stack.dashboard.screen import Screen
from stack.dashboard.text import printable
from stack.messages.live_run import LiveRun
from stack.messages.ring import Tail

_PERIOD = 0.2  # s
_AFTER_KEY = 0.06  # s: long enough for the supervisor's answer to be in the plan


def show(run: LiveRun, attached: bool = False) -> None:
    """Show `run` until it ends or SIGTERM comes. An `attached` monitor also leaves on q or Ctrl-C."""
    with _signals(attached) as caught:

        def going() -> bool:
            return not caught and not run.finished and run.alive

        if not tty.usable():
            _print_lines(run, going)
            return
        flight = Flight(run)
        with tty.take_terminal() as terminal:
            _interact(flight, terminal, attached, going)


@contextmanager
def _signals(attached: bool) -> Iterator[list[int]]:
    caught: list[int] = []
    numbers = (signal.SIGTERM, signal.SIGHUP, *([signal.SIGINT] if attached else []))
    before = {number: signal.signal(number, lambda which, _: caught.append(which)) for number in numbers}
    # Should the job lose the terminal, these would stop all of its processes; ignored, they become errors.
    before |= {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGTTIN, signal.SIGTTOU)}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _print_lines(run: LiveRun, going: Callable[[], bool]) -> None:
    lines = ProgressLines(run.names, sys.stdout, run.manifest.get("scene"))
    tails = {name: Tail(run.rings[name]) for name in ("event", "plan", "state")}
    while True:
        last = not going()
        lines.add({name: tail.drain() for name, tail in tails.items()})
        if last or lines.unread:
            return
        time.sleep(_PERIOD)


def _interact(flight: Flight, terminal: tty.Terminal, attached: bool, going: Callable[[], bool]) -> None:
    screen, decoder = Screen(flight, attached), KeyDecoder()
    controls = Controls(flight, screen, attached)
    due = 0.0
    while going() and not terminal.closed and not controls.leaving:
        typed = terminal.wait(due - time.monotonic())
        now = time.monotonic()
        if typed and (keys := decoder.feed(typed, now)):
            flight.refresh(now)
            controls.press(keys)
            due = min(due, now + _AFTER_KEY)
        if now >= due:
            due = now + _PERIOD
            block = _frame(flight, screen, terminal.size(), controls.notice)
            if not terminal.behind:
                terminal.paint(block)


def _frame(flight: Flight, screen: Screen, size: tuple[int, int], notice: str) -> Block:
    try:
        flight.update(time.monotonic())
        return screen.draw(*size, notice)
    except Exception as error:  # the operator must not lose the keys to a fault in the picture
        lines = (
            f"The dashboard cannot draw: {error!r}",
            "The keys still work: l lands, Ctrl-X cuts the motors.",
        )
        return fit([[Segment(printable(line), BAD)] for line in lines], *size)
