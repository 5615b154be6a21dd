"""Reads the motion-capture system, its rate, and who tracked the drones with which marker layouts."""

import re
from typing import Any

from pydantic import TypeAdapter, ValidationError

from stack.config.crazyswarm.notes import note_rest, refuse_near_miss
from stack.config.crazyswarm.sources import Sources
from stack.config.lab import Markers
from stack.config.yaml_file import Section, plain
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
_LAUNCH_KEYS = ("motion_capture_type", "motion_capture_host_name", "object_tracking_type")
_USUAL_RATE = 100.0  # Hz, in nearly every public Crazyswarm configuration
_USUAL_MARKER = [[0.0, 0.0, 0.02]]
# Crazyswarm's words, new and old, for the server's own rigid bodies, and for tracking unlabelled markers itself.
_VENDOR = ("vendor", "motionCapture")
_OWN = ("librigidbodytracker", "libobjecttracker")
_UNRESOLVED = "$("  # a launch file's value that only a running ROS knows
_MARKERS = TypeAdapter(Markers)


class Tracking:
    """What a motion_capture.yaml says, or a launch file and crazyflieTypes.yaml. Any of them may be missing."""

    def __init__(self, sources: Sources) -> None:
        self.types = sources.types.section("crazyflieTypes")
        self._launch = sources.launch
        self._settings = _node_settings(sources.mocap) if sources.mocap else None
        self._second = "motion_capture.yaml" if sources.drones.has("robots") else "hover_swarm.launch"
        holders = (self._settings, sources.types, self._launch)
        holder = next((one for one in holders if one and one.has("marker_configurations")), sources.types)
        self._layouts = holder.section("marker_configurations")
        if self._launch:
            note_rest(self._launch, _LAUNCH_KEYS, [])  # for its refusal of a near miss
            refuse_near_miss(self._launch, "motion_capture_type", _SYSTEMS)
        if self._settings:
            refuse_near_miss(self._settings, "type", _SYSTEMS)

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
        if settings:
            note_rest(settings, _KEYS, notes)
        name = self._system_name()
        system = _SYSTEMS.get(plain(name))
        if system and settings:
            return table | {"system": system} | _server(settings, system)
        if system and self._launch:
            return table | {"system": system} | _launched_server(self._launch, system, notes)
        if not name:
            notes.append(f"No {self._second} was given or found: set mocap.system and mocap.host.")
        elif _UNRESOLVED in name:
            notes.append(
                f"motion_capture_type is {name!r:.60}, which only ROS knows: set mocap.system and host."
            )
        elif plain(name) != "none":
            notes.append(f"Motion capture {name!r:.40} is not supported: set mocap.system and host.")
        return table

    def _system_name(self) -> str:
        if self._launch:
            return self._launch.text("motion_capture_type", "vicon")  # the server's default
        return self._settings.text("type") if self._settings else ""

    def is_onboard(self, kind: Section) -> bool:
        """Whether drones of this type found their position without motion capture."""
        return plain(self._system_name()) == "none" or not kind.section("motion_capture").flag(
            "enabled", True
        )

    def markers_1(self, kind: Section, notes: list[str]) -> Layout | None:
        """Of a type in crazyflieTypes.yaml. Before there were types, every drone had layout 0."""
        launch = self._launch
        if launch and (launch.flag("use_vicon_tracker", False) or _by_vendor(launch, "object_tracking_type")):
            return None
        untyped = not self.types.entries and self._layouts.has("0")
        if not (kind.has("markerConfiguration") or untyped):
            return None
        layout = self._layout(kind.text("markerConfiguration", "0"), notes)
        if layout and not launch:
            notes.append("If your launch file has object_tracking_type: motionCapture, delete `markers`.")
        return layout

    def markers_2(self, kind: Section, notes: list[str]) -> Layout | None:
        """Of one of `robot_types`. Files that lack `tracking` choose by the server's `mode`."""
        wanted = kind.section("motion_capture")
        note_rest(wanted, ("enabled", "tracking", "marker", "dynamics"), notes)
        chooser = (wanted, "tracking") if wanted.has("tracking") else (self._settings or wanted, "mode")
        if _by_vendor(*chooser) or not wanted.has("marker"):
            return None
        return self._layout(wanted.text("marker"), notes)

    def _layout(self, name: str, notes: list[str]) -> Layout | None:
        layout = self._layouts.section(name)
        points = layout.section("points")
        if not points.entries:
            if "single" in name.lower():
                notes.append(f"Layout {name!r:.40} was not given, so it is one marker 2 cm above the centre.")
                return _USUAL_MARKER
            notes.append(f"Layout {name!r:.40} was not given: set `markers`, or make rigid bodies.")
            return None
        keys = list(points.entries)[:9]
        if layout.has("numPoints"):  # Crazyswarm 1 reads these, and no others
            keys = [str(number) for number in range(min(layout.integer("numPoints", 1, 1000), 9))]
        offset, markers = layout.point("offset") or [0.0, 0.0, 0.0], []
        for key in keys:
            if (marker := points.point(key)) is None:
                raise points.error(key, "missing")
            markers.append([round(a + b, 4) for a, b in zip(marker, offset, strict=True)])
        try:
            _MARKERS.validate_python(markers)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            cause = "it has more than 8 markers" if len(markers) > 8 else cause
            notes.append(f"Layout {name!r:.40} is dropped: {cause}. If you do track it, set `markers`.")
            return None
        return markers


def _by_vendor(section: Section, key: str) -> bool:
    """Whether the server's own rigid bodies were used. Without the key, Crazyswarm tracks markers."""
    word = section.text(key, _OWN[0])
    if plain(word) not in map(plain, _VENDOR + _OWN):
        known = (_VENDOR[0], _OWN[0]) if key == "tracking" else (_VENDOR[1], _OWN[1])
        raise section.error(key, f"must be {' or '.join(known)} (it is {word!r:.40})")
    return plain(word) in map(plain, _VENDOR)


def _node_settings(top: Section) -> Section:
    nodes = [Section(v, top.where) for v in top.entries.values() if isinstance(v, dict)]
    found = [node.section("ros__parameters") for node in nodes if node.has("ros__parameters")]
    found = [settings for settings in found if settings.has("type") or len(found) == 1]
    if len(found) != 1:
        raise InputError(f"{top.where}a motion_capture.yaml has one node with `ros__parameters` and a `type`")
    return found[0]


def _address(settings: Section, key: str, system: str) -> dict[str, Any]:
    address = settings.text(key)
    match = re.fullmatch("([A-Za-z0-9_.-]{1,240})(?::([0-9]{1,5}))?", address)
    if not match or not 1 <= int(match[2] or 1) <= 65535:
        raise settings.error(key, f"must be HOST or HOST:PORT (it is {address!r:.60})")
    if system == "optitrack" and match[2]:
        return {"host": match[1], "command_port": int(match[2])}
    return {"host": address}


def _server(settings: Section, system: str) -> dict[str, Any]:
    server = _address(settings, "hostname", system)
    if system == "optitrack":
        if settings.has("port_command") and "command_port" not in server:
            server["command_port"] = settings.integer("port_command", 1, 65535)
        if (interface := settings.text("interface_ip", "0.0.0.0")) != "0.0.0.0":
            server["interface"] = interface
    return server


def _launched_server(launch: Section, system: str, notes: list[str]) -> dict[str, Any]:
    """Older launch files have a key for each system's host."""
    keys = ("motion_capture_host_name", f"{system}_host_name", f"{system}_server_ip", "host_name")
    key = next((key for key in keys if launch.get(key)), None)
    if key is None or _UNRESOLVED in launch.text(key):
        notes.append("The launch file does not spell out the motion-capture PC's name: set mocap.host.")
        return {}
    server = _address(launch, key, system)
    if system == "qualisys" and launch.has("qualisys_base_port") and ":" not in server["host"]:
        server["host"] += f":{launch.integer('qualisys_base_port', 1, 65534)}"
    interface = launch.text("motion_capture_interface_ip", launch.text("optitrack_local_ip", ""))
    if system == "optitrack" and re.fullmatch(r"(?!0\.|127\.)[0-9]+(\.[0-9]+){3}", interface):
        server["interface"] = interface
    return server
