"""Reads the second file: the motion-capture system, its rate and the marker layouts."""

import re
from pathlib import Path
from typing import Any

from stack.config.crazyswarm.notes import note_rest
from stack.config.yaml_file import Section, plain, read_yaml
from stack.errors import InputError

Layout = list[list[float]]

PLACEHOLDER_HOST = "mocap.invalid"

_SYSTEMS = {
    "optitrack": "optitrack",
    "optitrackclosedsource": "optitrack",
    "vicon": "vicon",
    "qualisys": "qualisys",
    "vrpn": "vrpn",
}
_KEYS = ("type", "hostname", "mode", "interface_ip", "port_command", "topics", "marker_configurations")
_USUAL_RATE = 100.0  # Hz, in nearly every public Crazyswarm configuration
_USUAL_MARKER = [[0.0, 0.0, 0.02]]
_VENDOR = ("vendor", "motioncapture")  # Crazyswarm 2's words, new and old, for the server's own rigid bodies


class Tracking:
    """A motion_capture.yaml, a crazyflieTypes.yaml, or neither."""

    def __init__(self, path: Path | None) -> None:
        top = Section(read_yaml(path) if path else {}, f"{path}: ")
        self.types = top.section("crazyflieTypes")
        self._settings = _node_settings(top) if path and not top.has("crazyflieTypes") else None
        self._layouts = (self._settings or top).section("marker_configurations")

    def mocap(self, notes: list[str]) -> dict[str, Any]:
        """The lab file's table."""
        settings, rate = self._settings, _USUAL_RATE
        quality = (settings or self.types).section("topics").section("poses").section("qos")
        if quality.has("deadline") and _USUAL_RATE <= (stated := quality.number("deadline", 0, 1e6)) <= 500:
            rate = stated
        notes.append(
            f"mocap.rate_hz is a guess, {rate:g}; `mcbf check` says if the cameras run at another rate."
        )
        notes.append('mocap.up_axis is "z", as Crazyswarm expects; it must match the streaming settings.')
        table = {"system": "optitrack", "host": PLACEHOLDER_HOST, "up_axis": "z", "rate_hz": rate}
        if settings is None:
            notes.append("No motion_capture.yaml was given: set mocap.system and mocap.host.")
            return table
        note_rest(settings, _KEYS, notes)
        system = _SYSTEMS.get(plain(settings.text("type")))
        if system is None:
            notes.append(
                f"Motion capture {settings.text('type')!r:.40} is not supported: set mocap.system and host."
            )
            return table
        return table | {"system": system} | _server(settings, system)

    def markers_1(self, kind: Section, notes: list[str]) -> Layout | None:
        """Of a type in crazyflieTypes.yaml."""
        if not kind.has("markerConfiguration"):
            return None
        notes.append("If your launch file has object_tracking_type: motionCapture, delete `markers`.")
        return self._layout(kind.text("markerConfiguration"), notes)

    def markers_2(self, kind: Section, notes: list[str]) -> Layout | None:
        """Of one of `robot_types`. Files that lack `tracking` choose by the server's `mode`."""
        wanted = kind.section("motion_capture")
        mode = wanted.text("tracking", self._settings.text("mode", "") if self._settings else "")
        if plain(mode) in _VENDOR or not wanted.flag("enabled", True) or not wanted.has("marker"):
            return None
        return self._layout(wanted.text("marker"), notes)

    def _layout(self, name: str, notes: list[str]) -> Layout | None:
        layout = self._layouts.section(name)
        if points := layout.section("points").entries:
            offset = layout.point("offset") or [0.0, 0.0, 0.0]
            markers = [layout.section("points").point(key) or [0.0, 0.0, 0.0] for key in list(points)[:9]]
            return [[round(a + b, 4) for a, b in zip(marker, offset, strict=True)] for marker in markers]
        if "single" in name.lower():
            notes.append(f"Layout {name!r:.40} was not given, so it is one marker 2 cm above the centre.")
            return _USUAL_MARKER
        notes.append(f"Layout {name!r:.40} was not given: set `markers`, or make rigid bodies.")
        return None


def _node_settings(top: Section) -> Section:
    nodes = [Section(v, top.where) for v in top.entries.values() if isinstance(v, dict)]
    found = [node.section("ros__parameters") for node in nodes if node.has("ros__parameters")]
    found = [settings for settings in found if settings.has("type") or len(found) == 1]
    if len(found) != 1:
        raise InputError(f"{top.where}a motion_capture.yaml has one node with `ros__parameters` and a `type`")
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
