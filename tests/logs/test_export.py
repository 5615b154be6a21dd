import csv

import numpy as np
import pytest

import logs
from stack.messages.topics import TOPICS

FRAMES, START = 100, 50.4  # at 100 Hz from 50 s


def records(topic, times):
    table = np.zeros(len(times), TOPICS[topic].record.dtype(2))
    table["seq"], table["time"], table["arrival"] = np.arange(len(times)) + 1, times, times
    return table


@pytest.fixture
def topics():
    """Drone 0 moves at 1 m/s along x; each command holds the number of the state that it answers."""
    times = 50 + np.arange(FRAMES) / 100
    state, planar, vertical = (records(topic, times) for topic in ("state", "planar", "vertical"))
    state["position"][:, 0, 0] = times - 50
    planar["state_seq"] = vertical["state_seq"] = state["seq"]
    planar["u"], vertical["u"] = state["seq"][:, None, None], -state["seq"][:, None]
    truth = records("truth", 49.9937 + np.arange(250) / 240)
    truth["position"][:, 0, 0], truth["position"][:, 1] = truth["time"] - 50, np.nan
    plan = records("plan", [50.0, START, 50.595, 50.795])
    plan["phase"], plan["clock"], plan["clock_rate"] = [3, 5, 6, 5], [0, 0, 0.195, 0.195], [0, 1, 0, 1]
    return {"state": state, "planar": planar, "vertical": vertical, "truth": truth, "plan": plan}


@pytest.fixture
def export(tmp_path):
    def run(topics, names=("a", "b"), order=2):
        config = {
            "names": names,
            "phases": {"0": "connect", "3": "takeoff", "5": "mission", "6": "hold"},
            "setup": {"mission": {"filter": {"order": order}}},
        }
        log, table, again = (tmp_path / name for name in ("log.mcap", "table.csv", "again.csv"))
        with logs.LogWriter(log, {name: table.dtype for name, table in topics.items()}, config) as writer:
            writer.write(topics)
        logs.export_csv(logs.load(log), table)
        logs.export_csv(log, again)
        assert table.read_bytes() == again.read_bytes()
        with table.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return run


def column(rows, name, drone=0):
    return np.array([float(row[name]) for row in rows[drone::2]])


def test_a_row_per_drone_per_frame_with_time_from_the_mission_start(topics, export):
    rows = export(topics)
    assert [row["drone"] for row in rows] == ["a", "b"] * FRAMES
    np.testing.assert_allclose(column(rows, "t"), np.arange(FRAMES) / 100 - 0.4, atol=1e-6)
    phases = ["takeoff"] * 40 + ["mission"] * 20 + ["hold"] * 20 + ["mission"] * 20
    assert [row["phase"] for row in rows[::2]] == phases
    np.testing.assert_allclose(column(rows, "mission_time")[[10, 50, 70, 90]], [0, 0.1, 0.195, 0.3])


def test_truth_is_interpolated_to_the_frame(topics, export):
    rows = export(topics)
    np.testing.assert_allclose(column(rows, "true_x"), column(rows, "x"), atol=2e-6)
    assert np.isnan(column(rows, "true_x", drone=1)).all()


def test_uz_comes_from_whoever_owns_height(topics, export):
    topics["planar"]["owns_height"][50:] = 1
    rows, seq = export(topics), np.arange(FRAMES) + 1
    np.testing.assert_array_equal(column(rows, "ux"), seq)
    np.testing.assert_array_equal(column(rows, "uz"), np.where(seq > 50, seq, -seq))
    kinds = [(row["u_kind"], row["uz_kind"]) for row in (rows[0], rows[-1])]
    assert kinds == [("acceleration", "velocity"), ("acceleration", "acceleration")]


def test_topics_without_records_count_as_absent(topics, export):
    rows = export(topics | {name: topics[name][:0] for name in ("vertical", "truth")}, order=1)
    assert "true_x" not in rows[0]
    assert (rows[0]["uz"], rows[0]["u_kind"]) == ("1.000000", "velocity")


def test_a_skipped_frame_keeps_the_command_but_a_dead_filter_has_none(topics, export):
    topics["planar"] = topics["planar"][[1, 2, 4, 5]]
    ux = column(export(topics), "ux")
    np.testing.assert_array_equal(ux[:7], [np.nan, 2, 3, 3, 5, 6, 6])
    assert np.isnan(ux[17:]).all()


def test_a_flight_that_never_reached_its_mission_has_negative_times(topics, export):
    topics["plan"] = topics["plan"][:1]
    assert (column(export(topics), "t") < 0).all()


def test_a_flight_without_records_gives_the_header(topics, export, tmp_path):
    assert export({name: table[:0] for name, table in topics.items()}) == []
    assert (tmp_path / "table.csv").read_text().startswith("t,phase,drone,x,y,z,ux,uy,uz,")


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-3", "'-3"),
        ("a;+b", "a;'+b"),
        ('cf "λ", 100%s', 'cf "λ", 100%s'),
        ("cf-1", "cf-1"),
    ],
)
def test_names_stay_text(topics, export, name, cell):
    assert export(topics, names=(name, "b"))[0]["drone"] == cell


def test_a_bad_destination_is_refused_and_nothing_is_lost(topics, export, tmp_path):
    export(topics)
    log = tmp_path / "log.mcap"
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path, cause in [(log, "never overwritten"), (tmp_path, "directory"), (log / "x.csv", "is a file")]:
        with pytest.raises(logs.LogError, match=cause):
            logs.export_csv(log, path)
    with pytest.raises(logs.LogError, match="no topic 'plan'"):
        logs.export_csv(logs.load(log, "state"), tmp_path / "table.csv")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
