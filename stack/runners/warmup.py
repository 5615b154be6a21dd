"""Compiles, or loads from the cache, every kernel that a flight will call, before any process is started."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from estimation.frames import Frame
from filter import KeepIn, SafetyFilter, single_integrator, sphere
from stack.config.setup import Setup
from stack.errors import InputError
from stack.flight.altitude_stage import AltitudeStage
from stack.flight.controller_stage import ControllerStage
from stack.flight.filter_stage import FilterStage
from stack.flight.mocap_stage import MocapStage, mocap_sources
from stack.flight.radio_stage import RadioStage
from stack.messages.topics import Plan, Telemetry, Wish
from stack.messages.vocabulary import Mode
from stack.runners.simulated import build_world


class _Progress(event.Listener):
    def __init__(self) -> None:
        self.count = 0
        self._started = self._said = time.monotonic()

    def on_start(self, _: Any) -> None:
        if not self.count:
            print(
                "Compiling the kernels. This takes a minute or two, once; it is then cached.", file=sys.stderr
            )
        self.count += 1
        if time.monotonic() - self._said > 5:
            self._said = time.monotonic()
            print(
                f"  {self.count} functions, {self._said - self._started:.0f} s", file=sys.stderr, flush=True
            )

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compile_progress() -> Iterator[None]:
    """Report on standard error if, and only if, Numba has to compile."""
    with event.install_listener("numba:compile", _Progress()):
        yield


def warm_up(setup: Setup) -> None:
    """Step throwaway stages once, at the mission's start. This also tries the user's plug-ins on the floor."""
    with compile_progress():
        count = setup.count
        mocap, plan, telemetry, wish = MocapStage(setup), Plan(count), Telemetry(count), Wish(count)
        blank, own = mocap.frame, mocap_sources(setup)[0]
        seen = Frame(
            0, 0.0, 0.0, math.nan, False, blank.position[own], blank.quaternion[own], blank.status[own]
        )
        mocap.absorb(mocap.capture(seen, 0, plan, 0.0))
        MocapStage(setup).absorb(blank)  # as replay calls it
        state = mocap.step(0.0, 0, plan, telemetry)
        state.position[:], state.age[:], state.uncertainty[:] = setup.starts, 0.0, 0.0
        plan.mode[:], plan.on_mission, plan.clock_rate, plan.priority = Mode.TRACK, 1, 1.0, setup.priority
        if setup.mission.barriers:  # outlines, and drones off their level, use the library's own kernels
            SafetyFilter(single_integrator(2), [KeepIn(sphere(1.0, 2))])([0, 0], [3, 4])
        filter_stage = FilterStage(setup, time.perf_counter)
        vertical = AltitudeStage(setup).step(0.0, state, plan, filter_stage.out)
        planar = filter_stage.step(0.0, state, plan, vertical, wish)
        if setup.mission.control.nominal:
            wish = ControllerStage(setup).step(0.0, plan, planar)
        if error := planar.error or wish.error:
            raise InputError(f"mission {setup.mission.name}: {error}")
        RadioStage(setup, setup.dongles[0]).step(0.0, state, plan, planar, vertical, telemetry, False)
        if setup.simulated.any() and setup.physics == "quadrotor":
            build_world(setup).step()
