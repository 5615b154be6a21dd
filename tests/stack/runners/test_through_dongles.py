"""Real-time flights through mock dongles. `mcbf bench` measures their rates; these assert what happens."""

import tomllib

import pytest
import tomli_w

import logs
from stack.config.drill import load_drill
from stack.trials.drills.refusal import refusal
from stack.trials.drills.runner import drill_setup
from tests.stack.flight_rig import mcbf, mcbf_json, started

pytestmark = pytest.mark.realtime

MIXED = 'simulation.airframes=["brushless", "2.1+", "thrust-upgrade"]'


@pytest.fixture(autouse=True)
def own_table_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.mark.parametrize(
    "words",
    [
        ("trio", "--dongles", 3, "--set", MIXED),
        pytest.param(("connectivity", "--dongles", 1), marks=pytest.mark.slow),
        pytest.param(("connectivity", "--dongle-firmware", 5.0), marks=pytest.mark.slow),
        pytest.param(("scatter-20", "--dongles", 1), marks=pytest.mark.slow),
    ],
    ids=["a dongle each", "five on one", "five in the old mode", "twenty on one"],
)
def test_a_mission_flies_and_replays(tmp_path, words):
    status, summary = mcbf_json("run", *words, cwd=tmp_path)
    assert (status, summary["failures"]) == (0, [])
    assert "mock radio://0: Crazyradio 2.0" in next(
        e["text"] for e in summary["events"] if e["name"] == "dongles"
    )
    assert max(end["impact_speed"] for end in summary["touchdown"].values()) < 0.6
    assert summary["radio"]["setpoints_hz"].keys() == summary["touchdown"].keys()
    assert mcbf("replay", summary["log"], cwd=tmp_path).returncode == 0


def test_a_pulled_dongle_harms_only_its_own_drone(tmp_path):
    (drill,) = mcbf_json("drill", "dongle-pulled", cwd=tmp_path)[1]["drills"]
    assert drill["notes"].keys() <= {"reaction"}
    events = logs.load(tmp_path / drill["log"])["event"]
    assert set(events["drone"][(events["kind"] == 3) & (events["action"] > 2)]) == {2}


@pytest.mark.slow
def test_a_lab_rehearses_on_its_own_uris_and_its_second_flight_restarts_the_drones(tmp_path):
    drones = [{"name": f"uav{n}", "uri": f"radio://{n // 3}/{70 + n // 3 * 9}/2M/E70{n}"} for n in (1, 2, 3)]
    drones[0]["airframe"] = "brushless"
    lab = {"version": 1, "mocap": {"host": "motive.invalid"}, "room": {"low": [-2, -2, 0], "high": [2, 2, 2]}}
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(lab | {"drones": drones}))
    with started("simlab", "trio", "--lab", "mine.toml", cwd=tmp_path) as server:
        assert "Serving" in server.stdout.readline()
        served = tomllib.loads((tmp_path / "simlab.toml").read_text())
        assert served["mocap"]["host"] == "127.0.0.1" and served["radio"]["mock_port"]
        del served["drones"][0]["airframe"]
        (tmp_path / "wrong.toml").write_text(tomli_w.dumps(served))
        checks = mcbf_json("check", "trio", "--lab", "wrong.toml", cwd=tmp_path)[1]["checks"]
        assert ['"brushless"' in check["detail"] for check in checks if not check["ok"]] == [True]
        for _ in range(2):
            _, summary = mcbf_json(
                "run", "trio", "--lab", "simlab.toml", "--yes", "--set", "duration=0.5", cwd=tmp_path
            )
            assert summary["failures"] == []


def test_a_drone_with_a_positioning_deck_flies_and_preflight_says_what_it_set(tmp_path):
    (drill,) = mcbf_json("drill", "positioning-deck", cwd=tmp_path)[1]["drills"]
    assert drill["notes"] == {}
    texts = logs.load(tmp_path / drill["log"])["event"]["text"].tolist()
    assert b"set, until the drone restarts: stabilizer.estimator = 1 on uav2" in texts


def test_a_usb_fault_without_a_mock_dongle_is_refused():
    drill = load_drill("usb-stall").model_copy(update={"dongles": None})
    assert "usb_stall needs mock dongles" in refusal(drill, drill_setup(drill), offline=False)
