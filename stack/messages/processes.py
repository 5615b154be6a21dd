"""Every process of a real-time run. Its rings, its scheduling and the watch on its heartbeat derive from here."""

from dataclasses import dataclass

from stack.messages.topics import TOPICS


@dataclass(frozen=True)
class Process:
    inputs: tuple[str, ...]  # topics; it is given no other ring
    outputs: tuple[str, ...]
    priority: int  # SCHED_FIFO, where that is permitted; 0 runs in the background
    chain_cores: bool = False  # on the half of the cores that is kept free of long system calls
    patience: float | None = 0.3  # s without a heartbeat before it counts as lost; None if nobody cares
    runs_user_code: bool = False  # so the kernel ends it if it hangs, even when no other process is left to


FIRMWARE_SECONDS = 2.5  # by then a drone without a radio process has stopped its motors and fallen

_EVERYTHING = tuple(TOPICS)

# The radio outranks all, since it can land on its own. Altitude sits apart, to run beside the filter.
PROCESSES = {
    "mocap": Process(("plan", "telemetry"), ("mocap", "state"), 50, chain_cores=True),
    "filter": Process(
        ("state", "plan", "vertical", "wish"), ("planar",), 48, chain_cores=True, runs_user_code=True
    ),
    "controller": Process(
        ("plan", "planar", "state"), ("wish", "controller_value"), 0, patience=None, runs_user_code=True
    ),
    "planner": Process(("plan", "state"), ("guidance",), 0, patience=None, runs_user_code=True),
    "scorer": Process(
        (), (), 0, patience=None, runs_user_code=True
    ),  # values the user's barriers for the launcher
    "altitude": Process(("state", "plan", "planar"), ("vertical",), 49),
    "radio": Process(
        ("state", "plan", "planar", "vertical", "telemetry", "errand"),
        ("command", "telemetry", "firmware_value"),
        51,
        chain_cores=True,
    ),
    "supervisor": Process(
        ("state", "planar", "vertical", "command", "telemetry", "guidance"),
        ("plan", "event", "errand", "script_value"),
        45,
        runs_user_code=True,
    ),
    "physics": Process(("plan",), ("truth",), 40, patience=None),
    "recorder": Process(_EVERYTHING, (), 0, patience=2.0),  # it may wait on a disk
    "awake": Process(("plan",), (), 0, chain_cores=True, patience=None),  # one for each of the chain's cores
    "dashboard": Process(_EVERYTHING, (), 0, patience=None),
    "launcher": Process(_EVERYTHING, (), 0, patience=2.0),  # it forks the others, and is scheduled as it was
}

# The topics that have a deadline, in the chain's order, and the process that must meet it.
STAGE_OF = {
    topic: name for name, process in PROCESSES.items() for topic in process.outputs if TOPICS[topic].deadline
}


def kind_of(name: str) -> str:
    """The table's name for a process or topic of which there is one per dongle: radio1 is a radio."""
    return name.rstrip("0123456789")


def processes_for(simulated: bool, dongles: int, controller: bool) -> list[str]:
    """Those that fly, in the order of their starting."""
    radios = [f"radio{index}" for index in range(dongles)]
    return (
        ["physics"] * simulated
        + ["mocap", "altitude", "filter"]
        + ["controller"] * controller
        + ["planner", *radios, "supervisor"]
    )


def is_watched(process: str) -> bool:
    """Whether the supervisor acts on its silence."""
    return process != "supervisor" and PROCESSES[kind_of(process)].patience is not None
