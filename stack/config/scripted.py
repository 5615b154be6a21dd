"""Makes the setup of a flight that a script owns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from radio.uri import RadioUri, parse_uri
from stack.config.casting import Places, only
from stack.config.lab import Lab, LabDrone
from stack.config.loader import Override, load, locate, validate
from stack.config.mission import MAX_DRONES, Mission
from stack.config.setup import MISSIONS, Script, Setup, make_setup, rehearsal_setup
from stack.errors import InputError

Wanted = Sequence[tuple[str, Sequence[float]]]  # drones' names, and where they stand

# Crazyswarm's examples reach 1.6 m/s, and bring drones within 0.4 m.
_LIMITS = {"radius": 0.15, "vertical_radius": 0.3, "max_speed": 2.0}
_ROOM = {"low": [-4, -4, 0], "high": [4, 4, 3.5]}
_USUAL_DRONES, _PAD_SPACING = "3", 0.7


@dataclass(frozen=True)
class ScriptOptions:
    script: Script
    mission: str | None = None
    lab: Path | None = None
    drones: Sequence[str] = ()
    overrides: Sequence[str] = ()
    seconds: float = 3600.0
    seed: int = 0
    real_lab: bool = False  # fly the lab, rather than simulate it


def script_setup(
    options: ScriptOptions,
    wanted: Wanted = (),
    insists: bool = False,
    survey: Callable[[Lab], Places] | None = None,
) -> Setup:
    """`wanted` are the script's own drones, for want of any others; if it `insists`, a lab must have them."""
    lab_file, chosen = options.lab, list(options.drones)
    lab = load(Lab, lab_file) if lab_file else None
    if lab and lab_file and insists and not chosen:
        chosen = _by_number(lab, lab_file, wanted)
    if (chosen and not lab) or not wanted:
        wanted = _on_a_grid(chosen if chosen and not lab else [_USUAL_DRONES])
    mission, has_drones = _mission(options, wanted)
    if lab_file is None or lab is None:
        setup = make_setup(mission, seed=options.seed)
        return _with_script(setup, setup.lab.drones, options.script)
    cast = mission.model_copy(update={"over_pads": not has_drones})
    if options.real_lab:
        setup = make_setup(cast, lab_file, chosen, survey, seed=options.seed)
    else:
        setup = rehearsal_setup(cast, lab_file, chosen, seed=options.seed)
    # Only the default radius shrinks to fit the pads.
    stated = {"filter": mission.filter} if options.mission or options.overrides else {}
    flown = setup.mission.model_copy(update={"over_pads": False} | stated)
    by_name = {drone.name: drone for drone in only(lab, chosen, lab_file).drones}
    drones = [by_name[name] for name in setup.names]
    return _with_script(setup.changed(mission=flown), drones, options.script)


def _mission(options: ScriptOptions, wanted: Wanted) -> tuple[Mission, bool]:
    """The mission, in 3-D and with every drone starting over its pad; and whether its file lists the drones."""
    name = re.sub(r"[\x00-\x1f\x7f-\x9f]", "_", Path(options.script.file).stem[:64])
    defaults: dict[str, Any] = {
        "name": name,
        "drones": [{"name": name, "start": pad[:2]} for name, pad in wanted],
    }
    overrides: list[Override] = [*options.overrides, ("dimensions", 3), ("duration", options.seconds)]
    if options.mission:
        mission = load(Mission, locate(options.mission, MISSIONS, "mission"), overrides, **defaults)
    else:
        document = defaults | {"version": 1, "filter": dict(_LIMITS), "simulation": {"room": dict(_ROOM)}}
        mission = validate(Mission, document, Path(options.script.file), overrides)
    if mission.control.nominal:
        raise InputError(
            f"{options.mission}: control.nominal: a script takes the controller's place; remove it"
        )
    has_drones = [(d.name, tuple(d.start)) for d in mission.drones] != [(n, tuple(p[:2])) for n, p in wanted]
    drones = tuple(
        type(drone)(name=drone.name, start=(drone.pad or drone.start)[:2], pad=drone.pad)
        for drone in mission.drones
    )
    return mission.model_copy(update={"drones": drones}), has_drones and not mission.over_pads


def _on_a_grid(names: Sequence[str]) -> Wanted:
    """`names` may also be one number: how many."""
    if len(names) == 1 and names[0].isdecimal():
        if not 1 <= int(names[0]) <= MAX_DRONES:
            raise InputError(f"--drones {names[0]}: from 1 to {MAX_DRONES} can fly")
        names = [f"cf{number + 1}" for number in range(int(names[0]))]
    columns = max(round(len(names) ** 0.5 + 0.49), min(len(names), 3))
    rows = -(-len(names) // columns)
    return [
        (
            name,
            (
                _PAD_SPACING * (k // columns - (rows - 1) / 2),
                _PAD_SPACING * (k % columns - (columns - 1) / 2),
            ),
        )
        for k, name in enumerate(names)
    ]


def _number_of(name: str, uri: str | None) -> int | None:
    """As Crazyswarm has it: the last byte of the radio address. Without one, the digits that end the name."""
    if uri and isinstance(link := parse_uri(uri), RadioUri):
        return int(link.address[-2:], 16)
    return int(digits[0]) if (digits := re.search(r"\d+$", name)) else None


def _by_number(lab: Lab, source: Path, wanted: Wanted) -> list[str]:
    names = {_number_of(drone.name, drone.uri): drone.name for drone in lab.drones}
    numbers = [_number_of(name, None) for name, _ in wanted]
    if missing := [str(number) for number in numbers if number not in names]:
        raise InputError(
            f"{source}: drones: the script flies the ids {', '.join(missing)}, which this lab lacks; "
            "choose others with --drones"
        )
    return [names[number] for number in numbers]


def _with_script(setup: Setup, drones: Sequence[LabDrone], script: Script) -> Setup:
    ids = [number for drone in drones if (number := _number_of(drone.name, drone.uri)) is not None]
    if len(set(ids)) < len(drones):
        ids = list(range(1, len(drones) + 1))
    return setup.changed(script=script.model_copy(update={"ids": tuple(ids)}))
