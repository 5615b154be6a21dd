"""Arguments that several commands share."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from stack.config.mock_dongles import MockDongles

DEFAULT_MISSION = "connectivity"
PADS_MISSION = "pads"
RUNS = Path("runs")

MissionName = Annotated[str, Argument(metavar="[MISSION]", help="A bundled mission's name, or a TOML file.")]
LogFile = Annotated[Path, Argument(metavar="LOG", help="A flight's .mcap file.")]
LabFile = Annotated[
    Path | None, Option("--lab", metavar="FILE", help="Use this real lab, not the simulated one.")
]
SimulatedLab = Annotated[
    Path | None, Option("--lab", metavar="FILE", help="Simulate this lab. No hardware is touched.")
]
OwnMission = Annotated[
    str | None,
    Argument(
        metavar="[MISSION]", help="A bundled mission's name, or a TOML file. With --lab, `pads` by default."
    ),
]
Drones = Annotated[
    str, Option("--drones", metavar="NAMES", help="Only these of the lab's, separated by commas.")
]
ScriptDrones = Annotated[
    str,
    Option(
        "--drones",
        metavar="NAMES",
        help="Only these of the lab's. Without a lab: names, or how many, to simulate.",
    ),
]
ScriptArguments = Annotated[
    list[str] | None, Argument(metavar="[-- ARGS]", help="The script's own arguments.")
]
ScriptSeconds = Annotated[
    float, Option("--seconds", min=0.1, max=3600, help="End a script's flight after this long on its clock.")
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the log.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document.")]
Seed = Annotated[int, Option(min=0, help="Draws the simulated drones and their noise.")]
NoFilter = Annotated[bool, Option("--no-filter", help="Switch the filter off, to compare. Simulation only.")]
Yes = Annotated[bool, Option("--yes", help="Confirm that real motors may turn, without being asked.")]
RunId = Annotated[str | None, Option("--run", metavar="ID", help="Which stack, when several are running.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a mission key, such as control.position_gain=1.5."),
]
Jobs = Annotated[int | None, Option(min=1, help="Processes; all cores by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")]
Dongles = Annotated[
    int | None,
    Option(min=1, max=16, metavar="N", help="Fly the simulated drones through this many mock dongles."),
]
DongleFirmware = Annotated[
    float | None,
    Option(
        min=0.4,
        max=9.9,
        metavar="VERSION",
        help="Of the mock dongles: 5.0 has no inline mode, and 0.53 is a PA.",
    ),
]


def mock_dongles(count: int | None, firmware: float | None) -> "MockDongles | None":
    from stack.config.mock_dongles import NEWEST_FIRMWARE, MockDongles

    if count is None and firmware is None:
        return None
    return MockDongles(count=count or 1, firmware=firmware or NEWEST_FIRMWARE)


def mission_for(name: str | None, lab: Path | None) -> str:
    return name or (PADS_MISSION if lab else DEFAULT_MISSION)


def names_in(drones: str) -> list[str]:
    return [name.strip() for name in drones.split(",") if name.strip()]


def command(verb: str, mission: str, lab: Path, drones: str = "") -> str:
    """As the user would type it."""
    return shlex.join(["mcbf", verb, mission, "--lab", str(lab), *["--drones", drones] * bool(drones)])
