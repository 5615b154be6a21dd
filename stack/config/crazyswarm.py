"""Turn a Crazyswarm 1 or 2 configuration into a lab file, and say what did not come along."""

import difflib
import math
import re
import textwrap
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from radio.budget import max_rate_hz
from radio.uri import dongle_of, drone_of, validate_uri
from stack.config.airframes import AIRFRAMES
from stack.config.lab import SLOWEST_RATE, Lab, Mocap, Radio
from stack.config.loader import validate
from stack.config.yaml_file import Section, plain, read_yaml
from stack.errors import InputError

PLACEHOLDER_HOST = "mocap.invalid"

_SYSTEMS = {
    "optitrack": "optitrack",
    "optitrackclosedsource": "optitrack",
    "vicon": "vicon",
    "qualisys": "qualisys",
}
_KEYS_1 = ("id", "channel", "initialPosition", "type")
_KEYS_2 = ("enabled", "uri", "initial_position", "type")
_NOT_CARRIED = {
    "firmware_params": "this stack writes no parameters, and needs the stock PID controller",
    "firmware_logging": "flight logs hold the battery and the supervisor's state, and no other variable",
    "broadcasts": "each drone is addressed on its own",
    "reference_frame": "positions are in the motion-capture frame",
    "marker_configurations": "the motion-capture software solves the rigid bodies",
    "dynamics_configurations": "the estimator has its own limits on jumps",
    "topics": "there is no ROS here",
}
_ROOM_MARGIN, _ROOM_HEIGHT = 0.5, 1.5
_DRONES_PER_DONGLE = 20
# Crazyswarm's types are free names, so the airframe is read from what they are called.
_AIRFRAME_HINTS = {
    "brushless": "brushless|cf21bl?(?![a-z])|(?<![a-z])bl(?![a-z])",
    "thrust-upgrade": "upgrade|t350",
    "2.1": "legacy|l250|cf20",
}


@dataclass
class _Drone:
    name: str
    uri: str  # the dongle is * until one is assigned
    pad: list[float] | None
    left_out: str = ""
    critical_volts: float | None = None
    airframe: str | None = None


def import_lab(crazyflies: Path, motion_capture: Path | None = None) -> tuple[str, list[str]]:
    """The text of a lab file that loads, and notes for its owner. The text repeats them as comments."""
    notes: list[str] = []
    top = Section(read_yaml(crazyflies), f"{crazyflies}: ")
    drones = _read_drones(top, notes)
    flown = [drone for drone in drones if not drone.left_out]
    notes += [f"{drone.name} is commented out: {drone.left_out}." for drone in drones if drone.left_out]
    if not flown:
        causes = "; ".join(f"{drone.name}: {drone.left_out}" for drone in drones[:5])
        raise InputError(f"{crazyflies}: holds no drone that can be flown{causes and f' ({causes})'}")
    _refuse_shared_addresses(flown, crazyflies)
    _assign_dongles(flown + [drone for drone in drones if drone.left_out], len(flown), notes)
    tables = {
        "mocap": _mocap(motion_capture, notes),
        "radio": {"rate_hz": _radio_rate(flown, notes)},
        "room": _room(flown, notes),
        "vehicle": _vehicle(flown, notes),
    }
    notes = list(dict.fromkeys(_printable(note) for note in notes))
    text = _render(tables, drones, notes)
    validate(Lab, tomllib.loads(text), crazyflies)
    return text, notes


def _read_drones(top: Section, notes: list[str]) -> list[_Drone]:
    if top.has("robots") == top.has("crazyflies"):
        raise InputError(
            f"{top.where}a crazyflies.yaml has either `robots` (Crazyswarm 2) or `crazyflies` (Crazyswarm 1) "
            "at its top; give a motion_capture.yaml second"
        )
    _note_rest(top, ("robots", "crazyflies", "robot_types", "all", "fileversion"), notes)
    if top.has("crazyflies"):
        entries = top.get("crazyflies") or []
        if not isinstance(entries, list):
            raise top.error("crazyflies", "must be a list, each drone starting with `- `")
        return [
            _drone_1(Section(entry, f"{top.where}crazyflies[{number}]."), notes)
            for number, entry in enumerate(entries, 1)
        ]
    if top.has("fileversion") and (version := top.integer("fileversion", 1, 1000)) > 3:
        notes.append(f"fileversion {version} is newer than 3, the last that is known; check every drone.")
    _note_rest(top.section("all"), (), notes)
    robots, types = top.section("robots"), top.section("robot_types")
    return [
        _drone_2(name, Section(entry, f"{robots.where}{_printable(name):.64}."), types, notes)
        for name, entry in robots.entries.items()
    ]


def _drone_1(entry: Section, notes: list[str]) -> _Drone:
    _note_rest(entry, _KEYS_1, notes)
    ident, channel = entry.integer("id", 0, 255), entry.integer("channel", 0, 125)
    if (kind := entry.text("type", "default").lower()) != "default":
        notes.append(
            f"type {kind!r:.40} is defined in crazyflieTypes.yaml, which is not read. Remove these drones "
            "if they are big quads: only the Crazyflie 2.x airframe is supported."
        )
    uri = f"radio://*/{channel}/2M/E7E7E7E7{ident:02X}"
    return _Drone(f"cf{ident}", uri, _pad(entry, "initialPosition"), airframe=_airframe(kind, notes))


def _airframe(type_name: str, notes: list[str]) -> str | None:
    for airframe, hint in _AIRFRAME_HINTS.items():
        if re.search(hint, type_name.lower()):
            notes.append(f'type {type_name!r:.40} became airframe = "{airframe}", for its name.')
            return airframe
    return None


def _drone_2(name: str, entry: Section, types: Section, notes: list[str]) -> _Drone:
    _note_rest(entry, _KEYS_2, notes)
    enabled = entry.flag("enabled", True)
    uri = _tidy_uri(entry.text("uri", None if enabled else ""), notes)
    drone = _Drone(name, uri, _pad(entry, "initial_position"))
    type_name = entry.text("type", "")
    kind = types.section(type_name)
    if not enabled:
        drone.left_out = "it is not enabled"
    elif kind.flag("big_quad", False):
        drone.left_out = "it is a big quad, and only the Crazyflie 2.x airframe is supported"
    elif re.match("(usb|tcp|serial|prrt)://", uri):
        drone.left_out = "only radio:// and udp:// links are supported"
    else:
        try:
            validate_uri(uri.replace("radio://*/", "radio://0/"))
        except ValueError as error:
            raise entry.error("uri", str(error)) from None
        if type_name and not types.has(type_name):
            notes.append(f"type {type_name!r:.40} is not in robot_types; it is taken for a Crazyflie 2.x.")
        drone.airframe = _airframe(type_name, notes)
        _note_rest(kind, ("motion_capture", "big_quad", "battery"), notes)
        if kind.section("battery").has("voltage_critical"):
            drone.critical_volts = kind.section("battery").number("voltage_critical", 0, 100)
    return drone


def _tidy_uri(uri: str, notes: list[str]) -> str:
    link, _, options = uri.partition("?")
    if options:
        notes.append(f"The URI options {options!r:.60} are dropped.")
    scheme, separator, rest = link.partition("://")
    return scheme.lower() + separator + (rest.upper() if scheme.lower() == "radio" else rest)


def _pad(entry: Section, key: str) -> list[float] | None:
    values = entry.get(key)
    if not values:
        return None
    if isinstance(values, list) and any(isinstance(value, str) and ";" in value for value in values):
        raise entry.error(key, "separate the numbers with commas, and give decimals a point")
    if not isinstance(values, list) or len(values) != 3:
        raise entry.error(key, "must be three numbers, such as [0.5, -1.0, 0.0]; decimals take a point")
    return [entry.number(key, -99, 99, value) for value in values]


def _note_rest(section: Section, read: tuple[str, ...], notes: list[str]) -> None:
    """Note the keys that are not read. A near miss is refused: `enabeld: false` must not let a drone fly."""
    known = {plain(key): key for key in (*_NOT_CARRIED, *read)}
    for key, value in section.entries.items():
        name = known.get(plain(key))
        if name is None:
            near = difflib.get_close_matches(plain(key)[:64], [plain(k) for k in read], n=1, cutoff=0.8)
            if near:
                raise section.error(
                    f"{_printable(key):.64}", f"unknown key; did you mean {known[near[0]]!r}?"
                )
            notes.append(f"{key!r:.64} is not carried over.")
        elif name not in read and value:
            notes.append(f"{name} is not carried over: {_NOT_CARRIED[name]}.")


def _refuse_shared_addresses(drones: list[_Drone], path: Path) -> None:
    owners: dict[str, str] = {}
    for drone in drones:
        address = drone_of(drone.uri.replace("radio://*/", "radio://0/"))
        if address in owners:
            both = _printable(f"{owners[address]:.64} and {drone.name:.64}")
            raise InputError(f"{path}: {both} have the same address, {address}")
        owners[address] = drone.name


def _assign_dongles(drones: list[_Drone], flown: int, notes: list[str]) -> None:
    """Give each channel without a dongle one of its own. The first `flown` drones have first pick."""
    dongles: dict[str, str] = {}
    taken = set()
    for drone in drones[:flown]:
        if match := re.match("radio://([0-9A-F]+)/([0-9]+)", drone.uri):
            dongles.setdefault(match[2], match[1])
            taken.add(match[1])
    for index, drone in enumerate(drones):
        if match := re.match(r"radio://\*/([0-9]+)", drone.uri):
            if match[1] not in dongles:
                dongles[match[1]] = next(str(n) for n in range(len(taken) + 1) if str(n) not in taken)
                taken.add(dongles[match[1]])
            drone.uri = drone.uri.replace("*", dongles[match[1]], 1)
            if index < flown:
                notes.append(f"Channel {match[1]} is given dongle {dongles[match[1]]}.")


def _radio_rate(drones: list[_Drone], notes: list[str]) -> float:
    groups = defaultdict(list)
    for drone in drones:
        groups[dongle_of(drone.uri)].append(drone.uri)
    budget = min(max_rate_hz(uris[:_DRONES_PER_DONGLE], inline=True) for uris in groups.values())
    rate = max(5 * math.floor(min(budget, Radio.model_fields["rate_hz"].default) / 5), SLOWEST_RATE)
    for dongle, uris in groups.items():
        if max_rate_hz(uris) < rate <= max_rate_hz(uris, inline=True):
            notes.append(
                f"{dongle} has {len(uris)} drones, so it must be a Crazyradio 2.0 with firmware 5.1 or newer."
            )
        elif max_rate_hz(uris) < rate:
            most = max(count for count in range(len(uris)) if max_rate_hz(uris[:count], inline=True) >= rate)
            notes.append(
                f"{dongle} has {len(uris)} drones but carries only {most} at {rate} Hz. "
                "Fly fewer at once, or add dongles, each on a channel of its own."
            )
    return float(rate)


def _mocap(path: Path | None, notes: list[str]) -> dict[str, Any]:
    notes.append(
        "Each drone must be a rigid body of the same name in the motion-capture software, created level with "
        "its nose along +x. Single markers and shared marker layouts are not tracked."
    )
    notes.append("Set mocap.rate_hz to the cameras' frame rate, which Crazyswarm does not record.")
    notes.append('mocap.up_axis is "z", as Crazyswarm expects; it must match the streaming settings.')
    rate = Mocap.model_fields["rate_hz"].default
    table: dict[str, Any] = {"system": "optitrack", "host": PLACEHOLDER_HOST, "up_axis": "z", "rate_hz": rate}
    if path is None:
        notes.append("No motion_capture.yaml was given: set mocap.system and mocap.host.")
        return table
    settings = _mocap_settings(path)
    _note_rest(settings, ("type", "hostname", "mode", "interface_ip", "port_command"), notes)
    system = _SYSTEMS.get(plain(settings.text("type")))
    if system is None:
        notes.append(
            f"Motion capture {settings.text('type')!r:.40} is not supported: set mocap.system and host."
        )
        return table
    return table | {"system": system} | _server(settings, system)


def _mocap_settings(path: Path) -> Section:
    top = Section(read_yaml(path), f"{path}: ")
    nodes = [Section(v, f"{path}: ") for v in top.entries.values() if isinstance(v, dict)]
    found = [node.section("ros__parameters") for node in nodes if node.has("ros__parameters")]
    found = [settings for settings in found if settings.has("type") or len(found) == 1]
    if len(found) != 1:
        raise InputError(f"{path}: a motion_capture.yaml has one node with `ros__parameters` and a `type`")
    return found[0]


def _server(settings: Section, system: str) -> dict[str, Any]:
    address = settings.text("hostname")
    match = re.fullmatch("([A-Za-z0-9_.-]{1,240})(?::([0-9]{1,5}))?", address)
    if not match or not 1 <= int(match[2] or 1) <= 65535:
        raise settings.error("hostname", f"must be HOST or HOST:PORT (it is {address!r:.60})")
    if system != "optitrack":
        return {"host": address}
    server: dict[str, Any] = {"host": match[1]}
    if match[2] or settings.has("port_command"):
        server["command_port"] = int(match[2] or settings.integer("port_command", 1, 65535))
    if (interface := settings.text("interface_ip", "0.0.0.0")) != "0.0.0.0":
        server["interface"] = interface
    return server


def _room(drones: list[_Drone], notes: list[str]) -> dict[str, Any]:
    notes.insert(
        0,
        f"Measure the room and correct [room] before flying. Crazyswarm records none, so it is a guess: "
        f"{_ROOM_MARGIN:g} m around the initial positions and {_ROOM_HEIGHT:g} m high.",
    )
    x, y, z = zip(*[drone.pad for drone in drones if drone.pad] or [[0.0, 0.0, 0.0]], strict=True)
    floor = min(*z, 0.0)
    low = min(x) - _ROOM_MARGIN, min(y) - _ROOM_MARGIN, floor
    high = max(x) + _ROOM_MARGIN, max(y) + _ROOM_MARGIN, floor + _ROOM_HEIGHT
    return {"low": [round(value, 3) for value in low], "high": [round(value, 3) for value in high]}


def _vehicle(drones: list[_Drone], notes: list[str]) -> dict[str, Any]:
    notes.append("Weigh a drone with its markers and set vehicle.mass, in kg.")
    if not all(drone.airframe for drone in drones):
        notes.append(
            f"A drone with no airframe is taken for a 2.1+; vehicle.airframe is one of {', '.join(AIRFRAMES)}."
        )
    volts = max((drone.critical_volts for drone in drones if drone.critical_volts is not None), default=None)
    if volts is None:
        return {}
    if not 3.2 <= volts <= 4.2:
        notes.append(f"voltage_critical is not carried over: {volts:g} V does not suit a resting cell.")
        return {}
    notes.append("voltage_critical became vehicle.takeoff_volts; voltage_warning is not carried over.")
    return {"takeoff_volts": volts}


def _render(tables: dict[str, dict[str, Any]], drones: list[_Drone], notes: list[str]) -> str:
    lines = ["# A lab imported from Crazyswarm. Read these notes, then run `mcbf check --lab` on it.", "#"]
    for note in notes:
        lines += textwrap.wrap(note, 100, initial_indent="# - ", subsequent_indent="#   ")
    lines += ["", "version = 1"]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_assignments(table)]
    for drone in drones:
        keys = {"name": drone.name, "uri": drone.uri, "airframe": drone.airframe, "pad": drone.pad}
        entry = ["[[drones]]", *_assignments(keys)]
        lines += ["", *(f"# {_printable(line)}" if drone.left_out else line for line in entry)]
    return "\n".join(lines) + "\n"


def _assignments(table: dict[str, Any]) -> list[str]:
    return [
        f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).rstrip("\n")
        for key, value in table.items()
        if value is not None
    ]


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
