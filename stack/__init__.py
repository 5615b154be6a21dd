"""Missions, controllers, processes, supervisor, dashboard, drills and the `mcbf` command."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stack.errors import InputError

if TYPE_CHECKING:
    from logs import Flight

__all__ = ["InputError", "simulate"]


def simulate(
    mission: str | Path | Mapping[str, Any],
    lab: str | Path | None = None,
    seed: int = 0,
    set: Mapping[str, Any] | None = None,
    controller: Callable[..., Any] | None = None,
    out: str | Path | None = None,
) -> "Flight":
    """Fly a mission offline, in this process, and return what `logs.load` would. Bad input raises InputError.

    `mission` is a bundled name, a file, or a dict with a file's keys. `lab` is a lab file to simulate, and `seed` draws
    the drones and their noise. `set` overrides keys, as in {"filter.c1": 2}. `controller` is a function or a class
    that takes the place of `control.nominal`. A log is written only if `out` names a folder for it.
    """
    from stack.runners.in_process import fly  # `stack.client` must not need the simulator

    return fly(mission, lab, seed, set or {}, controller, out)
