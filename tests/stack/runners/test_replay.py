from pathlib import Path

import pytest

import logs
from stack.config.faults import FaultSpec, Injection
from stack.config.setup import load_mission, make_setup
from stack.runners.offline import simulate
from stack.runners.replay import replay_log

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "flight.mcap"
    faults = (FaultSpec(kind="backlog", at=0.2, duration=0.1), FaultSpec(kind="occlude", at=1.0, drones=(2,)))
    simulate(make_setup(load_mission("trio", ["duration=2"]), injection=Injection(faults=faults)), path)
    return path


def test_an_unchanged_build_reproduces_every_command(log):
    result = replay_log(log)
    assert result["ok"]
    flight = logs.load(log)
    assert {name: stage["records"] for name, stage in result["stages"].items()} == {
        name: len(flight[name]) for name in ("state", "planar", "vertical", "command0")
    }


def test_a_changed_gain_shows_what_would_have_been_commanded(log):
    result = replay_log(log, ["control.position_gain=1.0"])
    stages = result["stages"]
    assert not result["ok"]
    assert stages["state"]["first"] is None
    assert stages["planar"]["first"]["t"] <= stages["planar"]["largest"]["t"]
    assert stages["command0"]["largest"]["recorded"] != stages["command0"]["largest"]["replayed"]


def test_a_cut_off_log_replays_as_far_as_it_goes(log, tmp_path):
    cut = tmp_path / "cut.mcap"
    cut.write_bytes(log.read_bytes()[: log.stat().st_size * 2 // 3])
    result = replay_log(cut)
    assert result["ok"]
    assert result["stages"]["planar"]["records"] > 400


def test_an_ideal_flight_replays(tmp_path):
    simulate(make_setup(load_mission("paper", ["duration=3"]), physics="ideal"), tmp_path / "ideal.mcap")
    assert replay_log(tmp_path / "ideal.mcap")["ok"]
    assert not replay_log(tmp_path / "ideal.mcap", ["connectivity.epsilon=0.15"])["ok"]


@pytest.mark.parametrize(("name", "drone"), [("flight-1.mcap", "uav1"), ("flight-2.mcap", "cf1")])
def test_a_released_log_opens_exports_and_replays(tmp_path, name, drone):
    flight = logs.load(RELEASED / name)
    assert flight.complete
    assert flight.config["names"] == [drone]
    logs.export_csv(flight, tmp_path / "flight.csv")
    assert len((tmp_path / "flight.csv").read_text().splitlines()) == len(flight["state"]) + 1
    assert replay_log(RELEASED / name)["stages"]["planar"]["records"] == len(flight["planar"])
