"""Reads the drones of a crazyflies.yaml."""

import re
from dataclasses import dataclass

from radio.uri import validate_uri
from stack.config.crazyswarm.notes import note_rest, printable, refuse_near_miss
from stack.config.crazyswarm.tracking import Layout, Tracking
from stack.config.yaml_file import Section
from stack.errors import InputError

_KEYS_1 = ("id", "channel", "initialPosition", "type")
_KEYS_2 = ("enabled", "uri", "initial_position", "type")
_BIG_QUAD = "it is a big quad, and only the Crazyflie 2.x airframe is supported"
# Crazyswarm's types are free names, so the airframe is read from what they are called.
_AIRFRAME_HINTS = {
    "brushless": "brushless|cf21bl?(?![a-z])|(?<![a-z])bl(?![a-z])",
    "thrust-upgrade": "upgrade|t350",
    "2.1": "legacy|l250|cf20",
}


@dataclass
class Drone:
    name: str
    uri: str  # the dongle is * until one is assigned
    pad: list[float] | None
    left_out: str = ""
    critical_volts: float | None = None
    airframe: str | None = None
    markers: Layout | None = None
    onboard: bool = False  # Crazyswarm flew it without motion capture


def read_drones(top: Section, tracking: Tracking, notes: list[str]) -> list[Drone]:
    if top.has("robots") == top.has("crazyflies"):
        raise InputError(
            f"{top.where}a crazyflies.yaml has either `robots` (Crazyswarm 2) or `crazyflies` (Crazyswarm 1) "
            "at its top"
        )
    note_rest(top, ("robots", "crazyflies", "robot_types", "all", "fileversion"), notes)
    if top.has("crazyflies"):
        entries = top.get("crazyflies") or []
        if not isinstance(entries, list):
            raise top.error("crazyflies", "must be a list, each drone starting with `- `")
        return [
            _drone_1(Section(entry, f"{top.where}crazyflies[{number}]."), tracking, notes)
            for number, entry in enumerate(entries, 1)
        ]
    if top.has("fileversion") and (version := top.integer("fileversion", 1, 1000)) > 3:
        notes.append(f"fileversion {version} is newer than 3, the last that is known; check every drone.")
    note_rest(top.section("all"), (), notes)
    robots, types = top.section("robots"), top.section("robot_types")
    return [
        _drone_2(name, Section(entry, f"{robots.where}{printable(name):.64}."), types, tracking, notes)
        for name, entry in robots.entries.items()
    ]


def _drone_1(entry: Section, tracking: Tracking, notes: list[str]) -> Drone:
    note_rest(entry, _KEYS_1, notes)
    ident, channel = entry.integer("id", 0, 255), entry.integer("channel", 0, 125)
    name = entry.text("type", "default")
    refuse_near_miss(entry, "type", tracking.types.entries)
    kind = tracking.types.section(name)
    if not kind.entries and name.lower() != "default":
        notes.append(
            f"type {name!r:.40} is defined in crazyflieTypes.yaml, which was not given or lacks it. Remove "
            "these drones if they are big quads: only the Crazyflie 2.x airframe is supported."
        )
    uri = f"radio://*/{channel}/2M/E7E7E7E7{ident:02X}"
    drone = Drone(f"cf{ident}", uri, entry.point("initialPosition"))
    if kind.flag("bigQuad", False):
        drone.left_out = _BIG_QUAD
    else:
        drone.airframe, drone.onboard = _airframe(name, notes), tracking.is_onboard(kind)
        drone.markers = None if drone.onboard else tracking.markers_1(kind, notes)
    return drone


def _airframe(type_name: str, notes: list[str]) -> str | None:
    for airframe, hint in _AIRFRAME_HINTS.items():
        if re.search(hint, type_name.lower()):
            notes.append(f'type {type_name!r:.40} became airframe = "{airframe}", for its name.')
            return airframe
    return None


def _drone_2(name: str, entry: Section, types: Section, tracking: Tracking, notes: list[str]) -> Drone:
    note_rest(entry, _KEYS_2, notes)
    enabled = entry.flag("enabled", True)
    if enabled and "," in name:
        raise InputError(f"{entry.where.rstrip('.')}: a name cannot hold a comma, which separates --drones")
    uri = _tidy_uri(entry.text("uri", None if enabled else ""), notes)
    drone = Drone(name, uri, entry.point("initial_position"))
    type_name = entry.text("type", "")
    kind = types.section(type_name)
    if not enabled:
        drone.left_out = "it is not enabled"
    elif kind.flag("big_quad", False):
        drone.left_out = _BIG_QUAD
    elif re.match("(usb|tcp|serial|prrt)://", uri):
        drone.left_out = "only radio:// and udp:// links are supported"
    else:
        try:
            validate_uri(uri.replace("radio://*/", "radio://0/"))
        except ValueError as error:
            raise entry.error("uri", str(error)) from None
        refuse_near_miss(entry, "type", types.entries)
        if type_name and not types.has(type_name):
            notes.append(f"type {type_name!r:.40} is not in robot_types; it is taken for a Crazyflie 2.x.")
        drone.airframe, drone.onboard = _airframe(type_name, notes), tracking.is_onboard(kind)
        drone.markers = None if drone.onboard else tracking.markers_2(kind, notes)
        note_rest(kind, ("motion_capture", "big_quad", "battery"), notes)
        if kind.section("battery").has("voltage_critical"):
            drone.critical_volts = kind.section("battery").number("voltage_critical", 0, 100)
    return drone


def _tidy_uri(uri: str, notes: list[str]) -> str:
    link, _, options = uri.partition("?")
    if options:
        notes.append(f"The URI options {options!r:.60} are dropped.")
    scheme, separator, rest = link.partition("://")
    return scheme.lower() + separator + (rest.upper() if scheme.lower() == "radio" else rest)
