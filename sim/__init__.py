"""A simulated lab: Crazyflies with their firmware and radio links, Motive, and faults to inject.

The names below load on first use, so that `sim.conditions` and `sim.faults` come without Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.conditions import Conditions
    from sim.faults import Fault, Frame
    from sim.ideal import Ideal
    from sim.wire.server import LabServer
    from sim.world import World

__all__ = ["Conditions", "Fault", "Frame", "Ideal", "LabServer", "World"]

_MODULES = {
    "Conditions": "sim.conditions",
    "Fault": "sim.faults",
    "Frame": "sim.faults",
    "Ideal": "sim.ideal",
    "LabServer": "sim.wire.server",
    "World": "sim.world",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sim' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
