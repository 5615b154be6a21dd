"""`stack.simulate`: an offline flight for a notebook, a test or a sweep."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from logs import Flight
from stack.arrays import Batch
from stack.config.loader import FORMAT_VERSION, tidied, validate
from stack.config.mission import Mission
from stack.config.setup import Setup, load_mission, rehearsal_setup
from stack.errors import InputError
from stack.flight.controller_stage import Controller
from stack.runners.offline import simulate
from stack.runners.recording import config_of, new_log_path


def fly(
    mission: str | Path | Mapping[str, Any],
    lab: str | Path | None,
    seed: int,
    overrides: Mapping[str, Any],
    controller: Controller | None,
    out: str | Path | None,
) -> Flight:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number from 0, not {seed!r}")
    if controller is not None and not callable(controller):
        raise InputError(f"controller: must be a function or a class, not {type(controller).__name__}")
    changes = [(str(key), _plain(value)) for key, value in overrides.items()]
    if isinstance(mission, Mapping):
        document = {"version": FORMAT_VERSION, "name": "mission"} | tidied(_plain(mission), "mission")
        flown = validate(Mission, document, Path("mission"), changes)
    else:
        flown = load_mission(mission, changes)
    setup = rehearsal_setup(_with(flown, controller), Path(lab) if lab else None, seed=int(seed))
    return _flight(setup, controller, new_log_path(Path(out), setup) if out else None)


def _plain(value: Any) -> Any:
    """As TOML would give it: a sweep's values often come from NumPy."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else deepcopy(value)


def _with(mission: Mission, controller: Controller | None) -> Mission:
    """The log names a controller's file and function, as it would a plug-in's."""
    if controller is None:
        return mission
    file = getattr(getattr(controller, "__code__", None), "co_filename", "")
    name = getattr(controller, "__name__", "")
    ref = f"{file if file.endswith('.py') else 'given.py'}:{name if name.isidentifier() else 'controller'}"
    return mission.model_copy(update={"control": mission.control.model_copy(update={"nominal": ref})})


def _flight(setup: Setup, controller: Controller | None, log: Path | None) -> Flight:
    batches: list[Batch] = []
    summary = simulate(setup, log, controller=controller, keep=batches.append)
    topics = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return Flight(log or Path(setup.mission.name), config_of(setup, "sim"), summary, True, topics)
