"""Simulated labs that track markers, run another system, or are not what their file says."""

from pathlib import Path

import stack.config
from stack.config.faults import FaultSpec, Injection
from stack.config.lab import Lab
from stack.config.loader import load
from stack.config.setup import Setup, load_mission, rehearsal_setup

LABS = Path(stack.config.__file__).with_name("labs")
LAYOUTS = {
    name: load(Lab, LABS / f"{name}.toml").vehicle.markers for name in ("single-marker", "shared-layout")
}
LAYOUTS["rigid"] = ()


def changed(lab, **tables):
    return lab.model_copy(
        update={name: getattr(lab, name).model_copy(update=keys) for name, keys in tables.items()}
    )


def in_lab(
    mission, tracking, system="optitrack", seed=0, faults=(), sets=(), drones=(), stated=None, hidden=None
):
    """At 100 Hz. `stated` changes the lab file's tables, and `hidden` only the simulated lab's."""
    setup = rehearsal_setup(load_mission(mission, sets), LABS / "single-marker.toml", drones)
    lab = changed(setup.lab, mocap={"system": system}, vehicle={"markers": LAYOUTS[tracking]})
    lab = changed(lab, **stated or {})
    injection = Injection(faults=tuple(FaultSpec(**fault) for fault in faults))
    actual = changed(lab, **hidden) if hidden else None
    return Setup(mission=setup.mission, lab=lab, actual=actual, seed=seed, injection=injection)


def alarms(summary):
    return {event["name"] for event in summary["events"] if event["kind"] == "fault"}
