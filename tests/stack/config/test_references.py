"""References, and the trajectory files behind them."""

import json

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from stack.config.references import ReferenceSpec

SPEC = TypeAdapter(ReferenceSpec)
START = np.array([0.5, -0.5, 0.7])
HEADER = ["Duration", *(f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8))]


def piece(duration, x, y, z):
    return [duration, *(c for axis in (x, y, z, []) for c in [*axis, *[0.0] * 8][:8])]


# x = 2 + t/2 throughout, y = −t²/4 and then straight on, z = t³/10 and then level.
ROWS = [
    piece(1.5, [2, 0.5], [0, 0, -0.25], [0, 0, 0, 0.1]),
    piece(2.0, [2.75, 0.5], [-0.5625, -0.75], [0.3375]),
]


def table(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


CLEAN = table([HEADER, *ROWS])


def load(folder, content=CLEAN, **keys):
    (folder / "path.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SPEC.validate_python({"kind": "polynomial", "file": "path.csv"} | keys, context={"folder": folder})


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"kind": "hold"}, {3: START}),
        ({"kind": "swing", "to": [1.5, 0.5], "period": 8}, {2: [1, 0, 0.7], 4: [1.5, 0.5, 0.7], 8: START}),
        ({"kind": "circle", "center": [0, -0.5], "period": 8}, {2: [0, 0, 0.7], 8: START}),
        ({"kind": "circle", "center": [0, -0.5], "period": 8, "clockwise": True}, {2: [0, -1, 0.7]}),
        (
            {"kind": "waypoints", "points": [[1, 1], [0, 0, 2]], "times": [2, 5]},
            {2: [1, 1, 0.7], 99: [0, 0, 2]},
        ),
        ({"kind": "waypoints", "points": [[0, 0], [1, 0]], "relative": True}, {99: [1.5, -0.5, 0.7]}),
        ({"kind": "polynomial"}, {1: [1, -0.75, 0.8], 99: [2.25, -2.5625, 1.0375]}),
        ({"kind": "polynomial", "time_scale": 2}, {2: [1, -0.75, 0.8]}),
    ],
)
def test_a_reference_begins_at_the_start_and_gives_its_own_derivatives(tmp_path, keys, expected):
    spec = load(tmp_path, **keys) if keys["kind"] == "polynomial" else SPEC.validate_python(keys)
    (tmp_path / "path.csv").unlink(missing_ok=True)
    replayed = SPEC.validate_python(json.loads(json.dumps(spec.model_dump(mode="json"))))
    assert replayed == spec
    reference = replayed.build(START)
    for time, position in {0: START, **expected}.items():
        assert reference(time)[0] == pytest.approx(position)
    for time in (0.3, 1.7, 3.2, 50):
        slopes = (reference(time + 1e-5) - reference(time - 1e-5)) / 2e-5
        assert reference(time)[1:] == pytest.approx(slopes[:2], abs=1e-6)


def test_waypoints_are_smooth_and_peak_at_their_speed():
    reference = SPEC.validate_python({"kind": "waypoints", "points": [[2, 0], [2, 1]], "speed": 0.6}).build(
        START
    )
    rows = np.array([reference(time) for time in np.arange(0, 10, 0.005)])
    assert np.linalg.norm(rows[:, 1], axis=1).max() == pytest.approx(0.6, abs=1e-3)
    assert np.abs(np.diff(rows, axis=0)).max() < 0.02
    assert not rows[-1, 1:].any()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.upper(),
        table([HEADER, *ROWS], end=",\n\n,,,\n"),
        table([HEADER, *ROWS], ";").replace(".", ","),
        table([HEADER, *ROWS], "\t"),
        table(ROWS, "  "),
        table([[f'"{cell}"'.replace(".", ",") for cell in row] for row in [HEADER, *ROWS]]),
        "My flight; 3 May 2025\n" + CLEAN + "# the end\n",
        "# " + CLEAN,
        table([[*HEADER, "note"], *([*row, "fast"] for row in ROWS)]),
        table([row[::-1] for row in [HEADER, *ROWS]]),
        table([["", *HEADER], [0, *ROWS[0]], [1, *ROWS[1]]]),
        CLEAN.replace("-", "\u2212"),
    ],
    ids=lambda _: "",
)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, content):
    assert load(tmp_path, content).pieces == tuple(tuple(row[:25]) for row in ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (table([HEADER]), "no rows of numbers"),
        (CLEAN.replace("1.5,", "1.5s,"), "line 2, column 1: '1.5s'"),
        (CLEAN.replace("1.5,", "#DIV/0!,"), "line 2, column 1"),
        (CLEAN.replace("2.75", "nan"), "line 3, column 2"),
        (CLEAN.replace("2.75", ""), "line 3, column 2"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (table([HEADER, ROWS[0], ROWS[1][:20]]), "line 3 has 20 columns"),
        (table([row[:9] for row in ROWS]), "line 1 has 9 columns"),
        (CLEAN.replace("2.0,", "0,"), "piece 2 lasts 0 s"),
        (CLEAN.replace("2.75", "2750"), "piece 2 goes beyond 100 m"),
        ("0,0,0\n0,0,0.5\n", 'use kind = "waypoints"'),
        (b"\xff\xd8\xff\xe0", "not UTF-8"),
    ],
    ids=lambda _: "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValidationError, match=f"path.csv.*{message}"):
        load(tmp_path, content)


def test_a_waypoint_file_is_flown_from_the_start(tmp_path):
    spec = load(tmp_path, "x;y;z\n1;1;0\n1;2;0,5\n", kind="waypoints")
    replayed = SPEC.validate_python(spec.model_dump(mode="json"))
    assert replayed.build(START)(99)[0] == pytest.approx([0.5, 0.5, 1.2])
    with pytest.raises(ValidationError, match='use kind = "polynomial"'):
        load(tmp_path, kind="waypoints")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "polynomial"}, "name of a CSV file"),
        ({"kind": "polynomial", "file": "missing.csv"}, "missing.csv: cannot read"),
        ({"kind": "waypoints", "points": [[1, 1]], "times": [1, 2]}, "1 points but 2 times"),
        ({"kind": "waypoints", "points": [[1, 1], [2, 2]], "times": [2, 2]}, "must increase"),
        ({"kind": "swing", "to": [1, 1], "period": 0}, "period"),
    ],
)
def test_impossible_references_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        SPEC.validate_python(keys)


@pytest.mark.parametrize("name", ["figure8.csv", "multi_traj0.csv", "takeoff.csv"])
def test_crazyswarms_own_trajectories(data, name):
    path = data / "crazyswarm" / name
    reference = SPEC.validate_python({"kind": "polynomial", "file": str(path)}).build(START)
    rows = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(25))
    for row, end in zip(rows, np.cumsum(rows[:, 0]), strict=True):
        middle = [np.polyval(axis[::-1], row[0] / 2) for axis in row[1:].reshape(3, 8)]
        assert reference(end - row[0] / 2)[0] == pytest.approx(START + middle - rows[0, 1::8])


FLEET = "id,x[m],y[m],z [m],t(s)\n1,0,0,1,0\n1,0,1,1,20\n2,2,0,1,0\n2,2,0,1.5,4\n2,3,0,1.5,6\n"


@pytest.mark.parametrize("relative", [True, False])
def test_waypoints_keep_to_their_own_id_and_times(tmp_path, relative):
    spec = load(tmp_path, FLEET, kind="waypoints", id=2, relative=relative)
    assert spec.times == (4, 6)
    assert spec.build(np.array([2.0, 0, 1]))(5.0)[0] == pytest.approx([2.5, 0, 1.5])
    assert SPEC.validate_json(spec.model_dump_json()) == spec


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (FLEET, {}, "ids 1, 2"),
        (FLEET, {"id": 3}, "ids 1, 2"),
        (FLEET.replace("[m]", "[mm]"), {"id": 1}, "in metres"),
        ("x,y,z\n0,0,0\n1,1," + "1" * 100_000 + "x\n", {}, "not a finite number"),
    ],
    ids=["no id", "another id", "millimetres", "a huge cell"],
)
def test_waypoints_that_are_in_doubt_are_refused(tmp_path, content, keys, cause):
    with pytest.raises(ValidationError, match=cause):
        load(tmp_path, content, kind="waypoints", **keys)
