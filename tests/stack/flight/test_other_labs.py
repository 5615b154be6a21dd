"""Whole flights on markers, on other systems' clocks, and from raised pads."""

import pytest

from stack.config.faults import FaultSpec, Injection
from stack.config.mission import Mission
from stack.config.setup import Setup, make_setup
from stack.runners.offline import simulate
from tests.stack.flight.scenes import going, mission
from tests.stack.lab_rig import LAYOUTS, alarms, changed, in_lab

BOTH = pytest.mark.parametrize("tracking", ["single-marker", "shared-layout"])
SHORT = ["duration=4"]


@BOTH
def test_drones_that_swap_places_keep_their_names(tracking):
    summary = simulate(in_lab("swap", tracking, seed=7))
    assert (summary["failures"], alarms(summary)) == ([], set())


@BOTH
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "ghosts", "value": 4},
        {"kind": "reflection", "value": 0.05},
        {"kind": "decoy", "value": 0.1},
        {"kind": "hidden_marker", "value": 1, "duration": 0.06},
    ],
    ids=lambda fault: fault["kind"],
)
def test_stray_and_hidden_markers_do_not_end_a_flight(tracking, fault):
    summary = simulate(in_lab("trio", tracking, faults=[fault | {"at": 1.0}], sets=SHORT))
    assert (summary["failures"], summary["harm"]) == ([], [])


@BOTH
def test_a_drone_that_vanishes_beside_a_decoy_is_lost_and_not_taken_for_it(tracking):
    faults = [
        {"kind": "decoy", "at": 0.5, "value": 0.06, "drones": [1]},
        {"kind": "vanish", "at": 1.0, "drones": [1]},
    ]
    summary = simulate(in_lab("hover", tracking, faults=faults, sets=SHORT))
    assert "body_lost" in alarms(summary) and summary["harm"] == []


@pytest.mark.parametrize("seed", [7, 30, 46])
def test_a_sluggish_drone_with_one_marker_passes_its_probe(seed):
    assert (
        simulate(in_lab("connectivity", "single-marker", seed=seed, sets=["duration=0.5"]))["failures"] == []
    )


@pytest.mark.parametrize(
    "options",
    [
        {"sets": ["simulation.tilt_gain=[0.15, 0.15]"]},
        {"faults": [{"kind": "mirror", "at": "power-on", "value": 1}]},
    ],
    ids=["hardly tilts", "mirrored"],
)
def test_one_marker_still_shows_a_wrong_response(options):
    summary = simulate(in_lab("hover", "single-marker", **options))
    assert alarms(summary) & {"wrong_response", "body_unmoved"} and not summary["ticks"]
    # In a mirror, the judge takes its own marker for another's.
    assert {harm["kind"] for harm in summary["harm"]} <= {"misidentified"}


@pytest.mark.parametrize("tracking", ["rigid", "single-marker"])
def test_an_unstated_delay_is_flown_or_named(tracking):
    def fly(delay, **options):
        return simulate(in_lab("swap", tracking, "qualisys", hidden={"mocap": {"delay": delay}}, **options))

    assert fly(0.055)["failures"] == []
    landed = fly(0.11)
    assert (alarms(landed), landed["harm"]) == ({"loop_slow"}, [])
    named = int(landed["failures"][0].split(" ms")[0].split()[-1])
    assert named == pytest.approx(105, abs=20) and "QTM" in landed["failures"][0]


def test_a_filter_with_low_gains_may_move_drones_off_their_pads():
    pads = [(0.0, 0.0), (0.6, 0.0), (0.0, 0.6), (-2.6, 1.1), (-2.0, 1.1), (-2.4, 0.3)]
    drones = [{"name": f"d{i}", "start": pad} for i, pad in enumerate(pads)]
    room = {"low": (-3, -3, 0), "high": (3, 3, 2.5)}
    keys = {"duration": 0.5, "height": 1.4, "filter": {"c1": 1, "c2": 1}, "simulation": {"room": room}}
    mission = Mission.model_validate({"version": 1, "name": "low", "drones": drones, **keys})
    summary = simulate(make_setup(mission))
    assert "wrong_response" not in alarms(summary) and summary["harm"] == []


def test_a_long_delay_that_is_stated_is_flown_with_a_calm_height():
    assert simulate(in_lab("trio", "rigid", "vicon", stated={"mocap": {"delay": 0.1}}))["failures"] == []


def test_one_marker_is_refused_behind_a_long_delay():
    summary = simulate(in_lab("hover", "single-marker", stated={"mocap": {"delay": 0.09}}))
    assert "one marker cannot be flown" in summary["failures"][0] and not summary["ticks"]


@pytest.mark.parametrize("system", ["vrpn", "qualisys"])
def test_stalls_are_not_read_as_speed(system):
    stalls = [{"kind": "backlog", "at": 2.0, "duration": 20, "value": 0.15}]
    summary = simulate(in_lab("swap", "rigid", system, faults=stalls))
    assert summary["broken_limits"] == [] and alarms(summary) <= {"mocap_backlog", "mocap_gap"}


@pytest.mark.parametrize("tracking", ["rigid", "single-marker"])
def test_drones_leave_raised_pads_in_a_room_whose_floor_is_not_at_zero(tracking):
    setup = in_lab("trio", tracking, sets=["duration=1", "height=0.6"])
    drones = tuple(
        drone.model_copy(update={"pad": (*start[:2], height)})
        for drone, start, height in zip(
            setup.lab.drones, setup.starts.tolist(), (-0.4, 0.0, 0.3), strict=True
        )
    )
    lab = changed(setup.lab, room={"low": (-3, -3, -0.4)}).model_copy(update={"drones": drones})
    summary = simulate(Setup(mission=setup.mission, lab=lab))
    assert summary["failures"] == []
    assert max(end["impact_speed"] for end in summary["touchdown"].values()) < 0.6


def test_a_mocap_process_that_stalls_through_hard_braking_keeps_each_marker():
    stall = {"kind": "freeze_process", "process": "mocap", "at": 1.3, "duration": 1.2}
    flown = mission(going([-2.4, 0], [2.4, 0], speed=2.5), height=1.6, filter={"max_speed": 2.5})
    lab = changed(
        make_setup(flown).lab, mocap={"rate_hz": 100.0}, vehicle={"markers": LAYOUTS["single-marker"]}
    )
    summary = simulate(Setup(mission=flown, lab=lab, injection=Injection(faults=[FaultSpec(**stall)])))
    assert summary["harm"] == [] and "body_unmoved" not in alarms(summary)
