"""`stack.simulate`, and a controller as a normal program."""

import pickle

import numpy as np
import pytest

import logs
import stack
from tests.stack.flight_rig import mcbf, mcbf_json
from tests.stack.lab_rig import LABS
from tests.stack.scripts.rig import figure_eight

ONE = {"duration": 3, "drones": [{"name": "d", "start": [0, 0]}]}
MISSION = """version = 1
duration = 2
[[drones]]
name = "d"
start = [0, 0]
[control]
nominal = "mine.py:control"
params = { Speed = 0.1 }
"""


def during(flight, topic):
    times = flight["plan"]["time"][flight["plan"]["on_mission"] == 1]
    return flight[topic][(flight[topic]["time"] >= times[0]) & (flight[topic]["time"] <= times[-1])]


def test_it_returns_what_a_log_holds_and_writes_none_unless_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = {"duration": np.float64(1), "filter.c1": np.arange(3)[2]}
    flight = pickle.loads(pickle.dumps(stack.simulate("trio", seed=np.int64(3), set=changes)))
    assert flight.summary["ok"] and not list(tmp_path.iterdir())
    written = logs.load(stack.simulate("trio", seed=3, set=changes, out="runs").path)
    assert written.config == flight.config and flight.config["setup"]["mission"]["filter"]["c1"] == 2
    assert written.topics.keys() == flight.topics.keys()
    assert np.array_equal(written["truth"]["position"], flight["truth"]["position"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"set": {"filter.c3": 1}}, "filter.c3: unknown key"),
        ({"seed": -1}, "seed"),
        ({"controller": 3}, "function"),
    ],
)
def test_bad_input_is_an_input_error(arguments, message):
    with pytest.raises(stack.InputError, match=message):
        stack.simulate("trio", **arguments)


def test_a_class_takes_parameters_keeps_state_returns_accelerations_and_logs():
    class Push:
        def __init__(self, accel):
            self.accel, self.calls = accel, 0

        def __call__(self, time, position, velocity, reference, log):
            self.calls += 1
            log("calls", self.calls)
            return np.array([[self.accel * (time < 1.5), 0]])

    changes = {"control.returns": "acceleration", "control.params.accel": 0.3}
    flight = stack.simulate(ONE, set=changes, controller=Push)
    assert during(flight, "truth")["velocity"][-1, 0, 0] == pytest.approx(0.3 * 1.35, abs=0.08)
    calls = flight.values()["calls"][1]
    assert calls.tolist() == list(range(1, len(calls) + 1)) and len(calls) > 700


def test_a_file_imports_its_neighbours_takes_set_and_is_not_disturbed_by_the_warm_up(tmp_path):
    folder = tmp_path / "experiment"
    (folder / "parts").mkdir(parents=True)
    (folder / "sim.py").write_text("calls = []")
    (folder / "parts" / "__init__.py").write_text("from .gain import DOUBLE")
    (folder / "parts" / "gain.py").write_text("import sim\nDOUBLE = 2")
    (folder / "mine.py").write_text(
        "import sim\nfrom parts import DOUBLE\n"
        "def control(t, position, velocity, reference, Speed, log):\n"
        "    sim.calls.append(t)\n    log('calls', len(sim.calls))\n    log('speed', DOUBLE * Speed)\n"
        "    return 0 * position\n"
    )
    (folder / "m.toml").write_text(MISSION)
    status, summary = mcbf_json("sim", folder / "m.toml", "--set", "control.params.Speed=0.2", cwd=tmp_path)
    values = logs.load(tmp_path / summary["log"]).values()
    assert (status, values["calls"][1][0], values["speed"][1][0]) == (0, 1, 0.4)
    assert stack.simulate(folder / "m.toml").values()["calls"][1][0] == 1
    assert stack.simulate(folder / "m.toml").values()["calls"][1][0] == 1
    assert mcbf("replay", summary["log"], cwd=tmp_path).returncode == 0


def test_an_exception_is_shown_with_the_users_file_and_line(tmp_path):
    (tmp_path / "helper.py").write_text(
        "import numpy as np\ndef solve(t):\n    return np.linalg.inv([[float(t < 1)]])"
    )
    (tmp_path / "mine.py").write_text(
        "from helper import solve\ndef control(t, p, v, r, Speed): return solve(t) * v"
    )
    (tmp_path / "m.toml").write_text(MISSION)
    summary = stack.simulate(tmp_path / "m.toml").summary
    assert "helper.py, line 3: LinAlgError" in summary["failures"][0] and summary["harm"] == []


@pytest.mark.parametrize("lab", [None, LABS / "single-marker.toml"])
@pytest.mark.parametrize(
    ("keys", "first", "last"),
    [
        ({"kind": "hold", "yaw_deg": 170, "yaw_rate_deg": 20}, 170, 230),
        ({"kind": "waypoints", "points": [[0.5, 0]], "times": [2.5], "yaws_deg": [-90]}, 0, -90),
    ],
)
def test_a_reference_turns_the_drone(lab, keys, first, last):
    flight = stack.simulate(ONE | {"drones": [ONE["drones"][0] | {"reference": keys}]}, lab)
    error = np.angle(np.exp(1j * (during(flight, "state")["yaw"][[0, -1], 0] - np.radians([first, last]))))
    assert flight.summary["ok"] and np.degrees(np.abs(error)).max() < 5


def test_a_polynomial_reference_may_follow_its_files_yaw(tmp_path):
    np.savetxt(tmp_path / "eight.csv", figure_eight(16, turn=-3), delimiter=",")
    reference = {"kind": "polynomial", "file": str(tmp_path / "eight.csv"), "yaw": True}
    flight = stack.simulate({"duration": 8, "drones": [ONE["drones"][0] | {"reference": reference}]})
    assert during(flight, "state")["yaw"][[0, -1], 0] == pytest.approx([0, -1.5], abs=0.08)
