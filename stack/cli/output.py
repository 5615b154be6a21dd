"""What the commands print. Users' text goes through `Text`, so that it is never read as markup."""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from stack.analysis.digits import arrivals, beside, held_back, lowest_barriers
from stack.errors import InputError

if TYPE_CHECKING:
    from stack.config.setup import Setup
    from stack.messages.registry import Permit


def finish(document: Any, ok: bool, as_json: bool) -> NoReturn:
    if as_json:
        print(json.dumps(document, indent=2))
    raise typer.Exit(0 if ok else 1)


def say(text: str) -> None:
    """Progress goes to standard error, which leaves standard output to the result."""
    print(text, file=sys.stderr, flush=True)


def warn_ahead(setup: "Setup") -> None:
    from stack.analysis.foresight import foresee, too_fast

    for warning in foresee(setup):
        say(f"warning: {warning}")
    if note := too_fast(setup):
        say(f"note: {note}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    styles = {"pass": "green", "FAIL": "bold red", "skip": "yellow", "warn": "yellow"}
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers), pad_edge=False, show_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell, styles.get(cell, "")) for cell in row))
    Console(width=None if sys.stdout.isatty() else 140).print(table)


def print_summary(summary: dict[str, Any]) -> None:
    rows = [(summary["mission"], "pass" if summary["ok"] else "FAIL")]
    for label, key, unit in (("smallest λ₂", "lambda2", ""), ("smallest spacing", "distance", " m")):
        value, limit, mark = summary[f"min_{key}"], summary["limits"][key], summary["thresholds"][key]
        if value is not None:
            verdict = "held" if value >= limit else "NOT held"
            looser = f"; this mission passes from {mark:g}" if mark != limit else ""
            rows.append(
                (
                    label,
                    f"{beside(value, limit if value >= mark else mark)}{unit} (limit {limit:g} {verdict}{looser})",
                )
            )
    rows += [(name, f"{beside(value, 0)} (limit 0)") for name, value in lowest_barriers(summary)]
    rows += arrivals(summary)
    if summary["ticks"]:
        rows.append(("margin", f"{100 * summary['margin']:.1f} cm per drone"))
        rows.append(
            ("ticks", f"{summary['ticks']} at {summary['rate_hz']:g} Hz, {summary['fallbacks']} fallbacks")
        )
        rows.append(("filter", _timing(summary["solve_us"])))
    if summary["ticks"] and "latency_us" in summary:
        rows.append(
            ("frame to radio", f"{_timing(summary['latency_us'])}; {summary['deadline_misses']} late")
        )
    rows += [("gave way", f"{name}, on {ticks} ticks") for name, ticks in summary["gave_way"].items()]
    rows += [("held back", f"{name}: {text}") for name, text in held_back(summary)]
    rows += [("slowed", summary["slowed"])] if summary["slowed"] else []
    rows += [("too fast", summary["too_fast"])] if summary["too_fast"] else []
    rows += [("warning", warning) for warning in summary["warnings"]]
    rows += [("degraded", note) for note in summary["degraded"]]
    rows += [("failed", failure) for failure in summary["failures"]]
    print_table(("", ""), rows)
    print(f"log: {summary['log']}")


def _timing(figures: dict[str, float]) -> str:
    return f"p50 {figures['p50']:.0f} µs, p99 {figures['p99']:.0f} µs, max {figures['max']:.0f} µs"


def confirm_motors(what: str, names: Sequence[str], yes: bool) -> None:
    if yes or not names:
        return
    if not sys.stdin.isatty():
        raise InputError("real motors turn only after a confirmation: run this in a terminal, or add --yes")
    say(f"{what} will fly REAL drones: {', '.join(names)}. Clear the room, then type `fly`:")
    if sys.stdin.readline().strip().lower() != "fly":
        raise InputError("not confirmed; no motor has turned")


def flight_permit() -> AbstractContextManager["Permit | None"]:
    """Taken before anything slow, so that `mcbf stop` reaches the command from its start."""
    if sys.platform != "linux":
        return nullcontext()
    from stack.messages.registry import Permit

    return closing(Permit())
