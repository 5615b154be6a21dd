"""A script owns the flight. The assertions inside each script are part of its test."""

import numpy as np
import pytest

import logs
from stack.analysis.motions import latest
from stack.errors import InputError
from stack.messages.vocabulary import Source
from stack.runners.replay import replay_log
from tests.stack.lab_rig import LABS
from tests.stack.scripts.drawn import reckless_script
from tests.stack.scripts.rig import NATIVE_LINES, figure_eight, fly, passed, raised, unharmed

UP = "swarm.takeoff(height=1.0)\nswarm.wait_for_arrival()\n"


@pytest.mark.parametrize("airframe", ["2.1", "brushless"])
def test_each_drone_takes_off_and_lands_again_and_again(tmp_path, airframe):
    source = """
        one, other = swarm.names
        swarm.takeoff(other, 0.8)
        for height in (0.5, 1.2):
            swarm.takeoff(one, height, 1.5)
            assert abs(swarm.wait_for_arrival().positions[:, 2] - [height, 0.8]).max() < 0.05
            swarm.land(drones=one)
            assert swarm.wait_for_arrival(one).modes == ("off", "track")
            swarm.sleep(4)
        swarm.land()
        swarm.takeoff(one, 0.6)  # while the other is still coming down
        assert swarm.wait_for_arrival().modes == ("track", "off")
    """
    passed(fly(tmp_path, source, overrides=[("simulation.airframes", [airframe])]))


def test_the_clock_stands_during_a_take_off_and_sleeps_advance_it(tmp_path):
    source = """
        start, wall = swarm.time(), time.time()
        swarm.takeoff(height=1.0, duration=2)
        time.sleep(2.3)
        assert abs(swarm.state().positions[:, 2] - 1).max() < 0.05
        for _ in range(300):
            swarm.sleep_for_rate(100)
        assert abs(swarm.time() - start - 5.3) < 0.02 and abs(time.time() - wall - 5.3) < 0.02
        while time.time() < wall + 5.6:
            pass
    """
    passed(fly(tmp_path, source))


def test_a_flight_is_the_same_every_time_and_replays(tmp_path):
    source = UP + "t = time.time()\nwhile time.time() < t + 1:\n"
    source += "    swarm.stream(velocities=[np.sin(time.time() - t), 0, 0], yaw_rate=1)\n    time.sleep(0.03)"
    first, second = fly(tmp_path, source, log=tmp_path / "one.mcap"), passed(fly(tmp_path, source))
    assert first["truth"].tobytes() == second["truth"].tobytes()
    assert replay_log(tmp_path / "one.mcap")["ok"]


@pytest.mark.parametrize("lab", [None, "single-marker", "shared-layout"])
def test_a_turning_figure_eight_is_tracked_to_3_cm_and_5_degrees(tmp_path, lab):
    np.save(tmp_path / "eight.npy", figure_eight(12.0, turn=2 * np.pi))
    source = (
        UP + "eight = Trajectory(np.load('eight.npy'))\nswarm.go_to([0, 0, 1], 4, yaw=0)\nswarm.sleep(4.5)\n"
    )
    source += "swarm.follow(eight)\nt = swarm.time()\nwhile swarm.time() < t + 12:\n    swarm.sleep(0.1)\n"
    source += "    now, wanted = swarm.state(), eight.at(swarm.time() - t)[0]\n"
    source += "    swarm.log('off', np.linalg.norm(now.positions[0] - wanted[:3] - [0, 0, 1]))\n"
    source += "    swarm.log('turn', np.angle(np.exp(1j * (now.yaws[0] - wanted[3]))))\n"
    options = {"lab": LABS / f"{lab}.toml", "drones": "cf1"} if lab else {"drones": "1"}
    values = passed(fly(tmp_path, source, **options)).values()
    assert np.sqrt(np.mean(values["off"][1] ** 2)) < 0.03
    assert np.degrees(np.sqrt(np.mean(values["turn"][1] ** 2))) < 5


SPIN = """
    swarm.takeoff(height=1.0)
    swarm.wait_for_arrival()
    start = swarm.time()
    while (t := swarm.time() - start) < 20:
        swarm.stream(velocities=[0.5 * np.cos(t), 0.5 * np.sin(t), 0], yaw=t, yaw_rate=1.0)
        swarm.sleep_for_rate(50)
"""


@pytest.mark.parametrize("seed", [4, 10])
def test_a_tilt_bias_that_turns_with_its_drone_is_not_taken_for_a_delay(tmp_path, seed):
    passed(fly(tmp_path, SPIN, drones="5", seed=seed))


def test_a_real_delay_is_still_found_while_drones_turn(tmp_path):
    flight = fly(tmp_path, SPIN, {"kind": "link_delay", "at": 6.0, "value": 0.2}, drones="5")
    assert "loop_slow" in raised(flight) and unharmed(flight.summary)


def test_drones_that_lose_mocap_after_a_turning_dash_know_their_own_error(tmp_path):
    source = UP + "swarm.go_to(swarm.state().positions + [1.6, 0, 0.8], 2, yaw=3)\nswarm.sleep(20)"
    reckoned = fly(tmp_path, source, {"kind": "silence", "at": 3.6}, drones="5").summary["dead_reckoning"]
    assert len(reckoned) == 5
    assert all(drone["covered_seconds"] > 0.99 * drone["seconds"] > 1 for drone in reckoned.values())


def test_a_trajectory_runs_backwards_slower_and_where_it_lies(tmp_path):
    source = """
        line = np.zeros((1, 33))
        line[0, [0, 3, 4, 17]] = 2, 3 / 4, -2 / 8, 1  # x goes from 0 to 1 in 2 s, at a height of 1
        swarm.takeoff(height=1.0)
        swarm.go_to([1, 0, 1], 3)
        swarm.wait_for_arrival()
        swarm.follow(Trajectory(line), time_scale=2, reverse=True, relative=False)
        swarm.sleep(2)
        assert abs(swarm.state().positions[0] - [0.5, 0, 1]).max() < 0.05
        assert abs(swarm.wait_for_arrival().positions[0] - [0, 0, 1]).max() < 0.05
    """
    passed(fly(tmp_path, source, drones="1"))


@pytest.mark.parametrize(
    ("given", "speed", "tolerance"),
    # Nothing corrects an acceleration's errors, so they add up.
    [("velocities=[0.4, 0, 0]", 0.4, 0.1), ("accelerations=[0.8, 0, 0]", 0.8 * (1.5 - 0.17), 0.3)],
)
def test_a_stream_is_flown_and_its_end_stops_the_drones(tmp_path, given, speed, tolerance):
    source = f"""{UP}for _ in range(75):
    swarm.stream({given})
    swarm.sleep_for_rate(50)
assert abs(swarm.state().velocities[:, 0] - {speed}).max() < {tolerance}, swarm.state().velocities
swarm.sleep(3)
assert abs(swarm.state().velocities).max() < 0.1
"""
    passed(fly(tmp_path, source))


def test_the_summary_says_who_was_held_back_how_far_and_by_what(tmp_path):
    source = """
        swarm.takeoff(height=1.0)
        swarm.go_to([[0, -4.5, 1], [0, 0.5, 1], [0, 0.5, 1], [3, 3, 1]], 8)
        try:
            swarm.wait_for_arrival(timeout=11)
        except TimeoutError as error:
            assert "cf1" in str(error) and "cf4" not in str(error)
        else:
            assert False
    """
    held = passed(fly(tmp_path, source, drones="4")).summary["interventions"]
    assert [next(iter(each["limits"]), None) for each in held.values()][::3] == ["walls", None]
    assert {"collision", "downwash"} & set(held["cf2"]["limits"]) and "walls" not in held["cf2"]["limits"]
    assert held["cf1"]["max_distance"] == pytest.approx(0.5 + 0.15 + 0.04, abs=0.15)
    assert held["cf1"]["seconds"] > 3 and held["cf4"]["seconds"] == 0


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("1 / 0", f"flight.py, line {NATIVE_LINES + 4}: ZeroDivisionError"),
        ("swarm.stream([np.nan, 0, 1])", f"line {NATIVE_LINES + 4}: ValueError: positions must be finite"),
        ("with swarm: raise KeyError('mine')", "KeyError: 'mine'"),
        ("raise SystemExit(3)", "exited with 3"),
        ("import os; os.kill(os.getpid(), 9)", "killed by SIGKILL"),
        ("import threading; threading.Event().wait()", "no call for 3 s"),
        ("raise SystemExit", None),
        ("swarm.close()", None),
    ],
)
def test_however_a_script_ends_at_speed_the_swarm_lands(tmp_path, ending, cause):
    source = (
        f"swarm.takeoff(height=1.5)\nswarm.go_to([3, 0, 0], 3, relative=True)\nswarm.sleep(1.5)\n{ending}"
    )
    summary = fly(tmp_path, source, patience=3.0 if "Event" in ending else 60.0).summary
    assert unharmed(summary)
    assert [str(cause) in failure for failure in summary["failures"]] == [True] * bool(cause)


def test_a_script_that_never_ends_is_ended_by_its_time_limit(tmp_path):
    passed(fly(tmp_path, UP + "while True: swarm.sleep(1)", seconds=4.0))


@pytest.mark.parametrize(
    ("source", "message"), [("x = (", "line 1: SyntaxError"), ("print(1)", "without making a Swarm")]
)
def test_a_script_that_fails_before_its_swarm_starts_no_flight(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        fly(tmp_path, source, head="")


def test_a_script_may_have_files_named_as_our_packages(tmp_path):
    for name in ("sim", "filter", "logs", "radio"):
        (tmp_path / f"{name}.py").write_text("mine = True")
    passed(fly(tmp_path, "import sim, filter, logs, radio\nassert sim.mine and filter.mine and logs.mine"))


@pytest.mark.parametrize(("drones", "fallen"), [("", ["cf1", "cf2"]), ("'cf2'", ["cf2"])])
def test_an_emergency_stop_cuts_those_that_it_names(tmp_path, drones, fallen):
    summary = fly(tmp_path, f"{UP}swarm.emergency_stop({drones})\nswarm.sleep(2)").summary
    assert [name for name, end in summary["touchdown"].items() if end["impact_speed"] > 2] == fallen


def test_a_failsafes_hold_stops_the_clock_and_the_script_goes_on_after_it(tmp_path):
    source = UP + "swarm.go_to([2, 0, 0], 4, relative=True)\nswarm.sleep(4.5)\n"
    source += "assert abs(swarm.state().positions[:, 0] - 2).max() < 0.06"
    hold = {"kind": "operator_hold", "at": 3.5}, {"kind": "operator_resume", "at": 6.0}
    flight = passed(fly(tmp_path, source, *hold, {"kind": "occlude", "at": 7.0, "duration": 0.2}))
    held = flight["plan"][flight["plan"]["phase"] == 6]
    assert len(held) > 150 and not held["script_rate"].any() and not held["demand"].any()


def test_a_drone_that_a_failsafe_landed_stays_down(tmp_path):
    source = UP + "swarm.sleep(6)\nswarm.takeoff(height=0.6)\nswarm.go_to([0, 0, 1], 1)\nswarm.sleep(3)\n"
    source += "assert swarm.state().modes == ('off', 'track')"
    flight = fly(tmp_path, source, {"kind": "low_battery", "at": 2.0, "value": 3.0, "drones": [1]})
    assert raised(flight) == ["battery_low"] and "refused" in [e["name"] for e in flight.summary["events"]]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"kind": "low_battery", "value": 3.3}, "battery at"), ({"kind": "vanish"}, "unseen by mocap")],
)
def test_a_later_take_off_is_checked_before_its_motors_turn(tmp_path, fault, cause):
    source = "swarm.takeoff('cf1')\nswarm.sleep(3)\nswarm.takeoff('cf2')\nswarm.sleep(3)"
    flight = fly(tmp_path, source, fault | {"at": 0.5, "drones": [2]})
    assert cause in " ".join(flight.summary["failures"]) and unharmed(flight.summary)
    assert (flight["command0"]["source"][:, 1] == Source.OFF).all()


def test_a_later_take_off_notices_another_drones_body(tmp_path):
    source = "swarm.takeoff('cf1')\nswarm.sleep(3)\nswarm.land()\nswarm.sleep(4)\nswarm.takeoff('cf2')\nswarm.sleep(3)"
    flight = fly(tmp_path, source, {"kind": "swap", "at": 6.0, "drones": [2, 3]}, drones="3")
    assert "wrong_body" in raised(flight)


def test_a_missions_barriers_hold_for_a_script(tmp_path):
    pillar = '[[barriers]]\nname = "pillar"\nkind = "keep-out"\n'
    pillar += 'shape = { kind = "cylinder", radius = 0.3, center = [1.5, 0] }'
    (tmp_path / "limits.toml").write_text(f"version = 1\n{pillar}")
    source = UP + "swarm.go_to([1.5, 0, 1], 3)\nswarm.sleep(5)"
    summary = passed(fly(tmp_path, source, mission=str(tmp_path / "limits.toml"), drones="1")).summary
    assert 0 < summary["barriers"]["pillar"] < 0.1 and summary["limits"]["distance"] == 0.5
    assert next(iter(summary["interventions"]["cf1"]["limits"])) == "pillar"


def test_values_parameters_and_variables_reach_the_log_and_the_script(tmp_path):
    source = """
        import pytest
        swarm.log("gain", 2)
        swarm.log("where", swarm.state().positions)
        assert swarm.set_parameter("led.bitmask", 128, "cf2")
        assert list(swarm.get_parameter("led.bitmask")) == [0, 128]
        assert np.isnan(swarm.get_parameter("led.nothing")).all()
        with pytest.warns(UserWarning, match="stabilizer.controller was not set"):
            assert not swarm.set_parameter("stabilizer.controller", 2)
        swarm._send("write", names="flightmode.althold", value=1, drones=[0])
        assert list(swarm.get_parameter("flightmode.althold")) == [0, 0]
        with pytest.warns(UserWarning, match="room for 15 Hz"):
            assert 14 < swarm.log_variables(["pm.vbat", "acc.z"], 100) <= 15
        swarm.sleep(2)
        assert abs(swarm.variable("acc.z") - 1).max() < 0.1
    """
    passed(fly(tmp_path, source, overrides=["simulation.radio_rate_hz=50"], log=tmp_path / "log.mcap"))
    flight = logs.load(tmp_path / "log.mcap")
    values = flight.values()
    assert values["gain"][1].tolist() == [2] and values["where[1]"][1][0] == pytest.approx(
        [-0.35, 0.35], abs=0.03
    )
    times, volts = values["pm.vbat"]
    assert len(times) == pytest.approx(29, abs=2)
    assert volts == pytest.approx(latest(flight["telemetry0"], times)["battery"], abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_reckless_script_harms_no_drone(seed):
    summary = reckless_script(seed)
    assert unharmed(summary) and summary["broken_limits"] + summary["whole_flight"]["broken_limits"] == []
