"""Crazyswarm's two Python interfaces as thin layers over `Swarm`. They take its names only under `mcbf script`."""

import sys
from types import ModuleType
from typing import Any

from stack.client.crazyswarm import drones, helpers, server, uav_trajectory
from stack.client.crazyswarm.unsupported import unsupported


def install() -> None:
    """Make `crazyflie_py` and `pycrazyswarm` importable in this process, ahead of any that is installed."""
    for package, swarm, drone in (
        ("crazyflie_py", server.Crazyswarm2, drones.Crazyflie2),
        ("pycrazyswarm", server.Crazyswarm1, drones.Crazyflie1),
    ):
        _module(package, Crazyswarm=swarm, __all__=["Crazyswarm"])
        _module(f"{package}.crazyswarm_py", Crazyswarm=swarm)
        classes = {
            "Crazyflie": drone,
            "CrazyflieServer": server.CrazyflieServer,
            "TimeHelper": server.TimeHelper,
        }
        _module(f"{package}.crazyflie", **classes)
        _module(f"{package}.util", **{name: getattr(helpers, name) for name in helpers.__all__})
        _module(f"{package}.uav_trajectory", Trajectory=uav_trajectory.Trajectory)
    # Stock scripts import the firmware's bindings, mostly without using them.
    _module("pycrazyswarm.cfsim")
    _module("pycrazyswarm.cfsim.cffirmware")


def _module(name: str, **members: Any) -> None:
    def missing(member: str) -> Any:
        raise unsupported(name, member)

    module = sys.modules[name] = ModuleType(name)
    vars(module).update(members, __path__=[], __getattr__=missing)
    parent, _, own = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], own, module)
