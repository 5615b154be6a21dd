"""Tells Crazyswarm's files apart by what they hold, and finds those that were not named."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stack.config.crazyswarm.launch import Launch, is_launch_file, merged
from stack.config.yaml_file import Section, read_yaml
from stack.errors import InputError

_USUAL_NAMES = {
    "drones": "crazyflies.yaml",
    "types": "crazyflieTypes.yaml",
    "launch": "hover_swarm.launch",
    "mocap": "motion_capture.yaml",
}


class Sources(NamedTuple):
    path: Path  # of the list of drones
    drones: Section
    types: Section  # Crazyswarm 1's global parameters: crazyflieTypes and markerConfigurations
    launch: Section | None  # the parameters of Crazyswarm 1's server
    mocap: Section | None  # a motion_capture.yaml


def read_sources(paths: Sequence[Path], notes: list[str]) -> Sources:
    """`paths` may come in any order. The others are looked for beside the list of drones, or the launch file."""
    named: dict[str, Path] = {}
    for path in paths:
        role = _role(path, first=not named)
        if role in named:
            raise InputError(f"{path}: is a second {_USUAL_NAMES[role]}, after {named[role]}; give only one")
        named[role] = path
    files, loaded = dict(named), []

    def find(role: str, beside: Path) -> None:
        if role not in files and (path := beside.with_name(_USUAL_NAMES[role])).is_file():
            files[role] = path

    def load(path: Path) -> Any:
        if path.name in (_USUAL_NAMES["drones"], files["drones"].name if "drones" in files else None):
            return None
        if path.name == _USUAL_NAMES["types"] and "types" in named:
            path = named["types"]
        if not path.is_file():
            notes.append(f"The launch file loads {path.name!r:.60}, which is not beside it.")
            return None
        loaded.append(path)
        return _section(path).entries

    if "launch" in files:
        find("drones", files["launch"])
    if "drones" not in files:
        raise InputError(
            f"{paths[0]}: lists no drones; give crazyflies.yaml first, and a motion_capture.yaml second"
        )
    drones = _section(files["drones"])
    if drones.has("robots"):
        find("mocap", files["drones"])
    elif "mocap" not in files:
        find("launch", files["drones"])
    if "launch" in files and "mocap" in files:
        raise InputError(f"{files['launch']}: give either it or {files['mocap']}; both name the mocap system")
    launch = Launch(files["launch"], load) if "launch" in files else None
    shared = launch.shared if launch else {}
    if not drones.has("robots") and "crazyflieTypes" not in shared:
        find("types", files["drones"])
    if "types" in files and files["types"] not in loaded:
        shared = merged(shared, _section(files["types"]).entries)
    if unnamed := [path for path in dict.fromkeys([*files.values(), *loaded]) if path not in paths]:
        notes.append(f"Also read: {', '.join(map(str, unnamed))}.")
    holders = dict.fromkeys(filter(None, [files.get("types"), *loaded])) or [files.get("launch")]
    return Sources(
        files["drones"],
        drones,
        Section(shared, f"{' or '.join(map(str, holders))}: "),
        Section(launch.server, f"{files['launch']}: ") if launch else None,
        _section(files["mocap"]) if "mocap" in files else None,
    )


def _section(path: Path) -> Section:
    return Section(read_yaml(path), f"{path}: ")


def _role(path: Path, first: bool) -> str:
    """A file that is none of the four is taken for what usually comes in its place, whose reader says what it lacks."""
    if is_launch_file(path):
        return "launch"
    top = _section(path)
    if top.has("robots") or top.has("crazyflies"):
        return "drones"
    if top.has("crazyflieTypes"):
        return "types"
    nodes = (Section(value, top.where) for value in top.entries.values() if isinstance(value, dict))
    return "drones" if first and not any(node.has("ros__parameters") for node in nodes) else "mocap"
