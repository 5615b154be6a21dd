"""Every airframe in whole offline flights, and the lab file's account of them."""

from itertools import pairwise

import numpy as np
import pytest

from sim.airframes import AIRFRAMES as SIMULATED
from stack.config.airframes import AIRFRAMES
from stack.config.faults import FaultSpec, Injection
from stack.config.lab import Lab
from stack.config.setup import Setup, load_mission, make_setup, rehearsal_of
from stack.messages.vocabulary import Phase
from stack.runners.offline import simulate
from stack.runners.offline.quadrotor import QuadrotorFlight
from tests.stack.flight.scenes import hardest, raised

MIXED = '["brushless", "2.1", "thrust-upgrade", "2.1+"]'


def setup_of(mission, airframes, *overrides, **options):
    keys = [f"simulation.airframes={airframes}", "simulation.radio_rate_hz=50", *overrides]
    return make_setup(load_mission(mission, keys), **options)


def lab_of(vehicle, *drones):
    named = [{"name": f"uav{number}", "virtual": True} | keys for number, keys in enumerate(drones, 1)]
    room = {"low": [-2, -2, 0], "high": [2, 2, 2]}
    return Lab.model_validate(
        {"version": 1, "mocap": {"host": "127.0.0.1"}, "room": room, "vehicle": vehicle, "drones": named}
    )


def test_a_drones_own_figures_beat_the_vehicles_which_apply_to_its_airframe_alone():
    lab = lab_of(
        {"mass": 0.036}, {}, {"airframe": "Brushless"}, {"airframe": 2.1, "mass": 0.03}, {"airframe": "2.1+"}
    )
    found = [lab.airframe_of(drone) for drone in lab.drones]
    assert [(airframe.mass, airframe.motor_thrust, airframe.thrust_lag) for airframe in found] == [
        (0.036, 0.12, 0.116),
        (0.045, 0.20, 0.088),
        (0.03, 0.12, 0.149),
        (0.036, 0.12, 0.116),
    ]


def test_the_simulators_table_agrees_with_ours():
    assert list(SIMULATED) == list(AIRFRAMES)
    for ours, theirs in zip(AIRFRAMES.values(), SIMULATED.values(), strict=True):
        assert ours[:3] == (theirs.device_type, theirs.mass, theirs.motor_thrust)
        assert ours.thrust_lag == pytest.approx(1 / theirs.fit.thrust_rate, abs=0.001)


@pytest.mark.parametrize("plant", ["identified", "firmware", "crazyflow"])
def test_a_mixed_swarm_keeps_a_centimetre_above_its_spacing_and_lands_gently(plant):
    summary = simulate(setup_of("swap", MIXED, f'simulation.plant="{plant}"', seed=1))
    assert (summary["failures"], summary["min_distance"] > 0.515, hardest(summary) < 0.6) == ([], True, True)


@pytest.mark.parametrize("airframe", ["brushless", "thrust-upgrade"])  # the least and the most lead
@pytest.mark.parametrize(("lag", "delay"), [(0.05, 0.01), (0.05, 0.04), (0.18, 0.01), (0.18, 0.04)])
def test_height_is_calm_whatever_the_true_thrust_lag(airframe, lag, delay):
    still = ("duration=4", "simulation.gust=0", f"simulation.link_delay=[{delay}, {delay}]")
    flight = QuadrotorFlight(setup_of("hover", f'["{airframe}"]', *still))
    flight.world.drones["thrust_lag"], heights = lag, []
    while flight.tick() and flight.supervisor.plan.phase != Phase.LAND:
        if 1 < flight.supervisor.plan.clock < 1.005:
            flight.world.velocity[0, 2] -= 0.3
        if flight.supervisor.plan.clock > 3:
            heights.append(flight.world.position[0, 2])
    assert np.abs(np.array(heights) - 0.5).max() < 0.01


def test_a_brushless_is_disarmed_once_it_is_down_and_armed_again_for_the_next_flight():
    seen = []

    def operator(now, plan):
        seen.append((Phase(plan.phase), bool(flight.world.drones["idling"][0])))
        take_offs = sum(a[0] != b[0] == Phase.TAKEOFF for a, b in pairwise(seen))
        if plan.phase == Phase.MISSION:
            return [{"command": "land", "wait": take_offs == 1}]
        return [{"command": "takeoff"}] * (seen[-1] == (Phase.LANDED, False) and take_offs == 1)

    flight = QuadrotorFlight(setup_of("hover", '["brushless"]'), operator)
    while flight.tick() and flight.world.time < 30:
        pass
    assert seen.count((Phase.MISSION, True)) == 2 and seen[-1] == (Phase.LANDED, False)
    assert flight.world.impact_speed[0] < 0.6


@pytest.mark.parametrize(("airframe", "factor"), [("2.1+", 1.7), ("2.1+", 2.5), ("brushless", 0.66)])
def test_a_drone_far_from_its_file_is_put_down_gently_before_the_mission(airframe, factor):
    fault = FaultSpec(kind="weak_thrust", at="power-on", value=factor)
    injection = Injection(phase="takeoff", faults=[fault])
    summary = simulate(
        setup_of("hover", f'["{airframe}"]', "simulation.thrust_scale=[1, 1]", injection=injection)
    )
    assert (raised(summary), summary["harm"], summary["ticks"], hardest(summary) < 0.6) == (
        ["wrong_thrust"],
        [],
        0,
        True,
    )


def test_a_custom_build_flies_on_its_own_figures():
    build = {
        "device_type": "Crazyflie Bolt 1.1",
        "mass": 0.09,
        "motor_thrust": 0.5,
        "thrust_lag": 0.07,
        "drag": 0.3,
    }
    lab = rehearsal_of(lab_of({}, {"airframe": "brushless"} | build))
    summary = simulate(Setup(mission=load_mission("hover", ["duration=2"]), lab=lab))
    assert (summary["failures"], hardest(summary) < 0.6) == ([], True)


@pytest.mark.parametrize("moment", np.arange(0.6, 1.3, 0.1).round(1).tolist())
def test_the_firmwares_half_minute_check_refuses_no_healthy_drone(moment):
    flight = QuadrotorFlight(setup_of("hover", '["2.1+"]'))
    flight.world.drones["state_since"] = moment - 30
    while flight.tick() and flight.supervisor.plan.phase < Phase.TRANSIT:
        pass
    assert flight.supervisor.plan.phase == Phase.TRANSIT


def test_a_slow_lift_off_is_not_taken_for_another_body():
    assert simulate(make_setup(load_mission("elliptope", ["duration=0.5"]), seed=17))["failures"] == []
