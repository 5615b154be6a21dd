"""What cannot be survived is said before take-off."""

import numpy as np
import pytest
import tomli_w

from stack.analysis.digits import beside
from stack.analysis.foresight import foresee
from stack.config.loader import bundled_names
from stack.config.setup import MISSIONS, load_mission, make_setup
from tests.stack.flight.scenes import going, mission
from tests.stack.flight_rig import mcbf, mcbf_json


def hall(side):
    return {"room": {"low": [-side / 2, -side / 2, 0], "high": [side / 2, side / 2, 6]}}


def grid(side, height, spacing=0.6, goal=None):
    line = spacing * (np.arange(side) - (side - 1) / 2)
    return [going([x, y, height], *[goal] if goal else ()) for x in line.tolist() for y in line.tolist()]


def robot(**motion):
    shape = {"kind": "sphere", "radius": 0.2, "center": [2.0, 0.0], "motion": motion}
    return [{"name": "robot", "kind": "keep-out", "shape": shape}]


@pytest.mark.parametrize("name", bundled_names(MISSIONS))
def test_no_bundled_mission_is_warned_of(name):
    assert foresee(make_setup(load_mission(name))) == []


@pytest.mark.parametrize(
    ("flown", "warnings"),
    [
        (mission(going([0.0, 0.0, 1.0], [0.0, 0.0, 4.5]), duration=9, simulation=hall(6)), ["too high"]),
        (mission(going([0.0, 0.0, 1.0], [0.0, 0.0, 4.5]), duration=1, simulation=hall(6)), []),
        (mission(*grid(6, 3.0), simulation=hall(3.55)), ["too crowded"]),
        (mission(*grid(6, 3.0), simulation=hall(8)), []),
        (mission(*grid(10, 3.3, 1.0, [0.0, 0.0, 3.3]), duration=15, simulation=hall(14)), ["too crowded"]),
        (mission(*grid(10, 3.3, 1.0), simulation=hall(14)), []),
        (
            mission(going([0.0, 0.0]), barriers=robot(kind="circle", center=[0, 0], period=9.0)),
            ["robot moves at 1.40"],
        ),
        (mission(going([0.0, 0.0]), barriers=robot(kind="circle", center=[0, 0], period=20.0)), []),
        (
            mission(going([0.0, 0.0]), barriers=robot(kind="swing", to=[2.1, 0], period=0.5)),
            ["robot accelerates"],
        ),
    ],
)
def test_each_danger_is_named_and_only_where_it_is_one(flown, warnings):
    found = foresee(make_setup(flown))
    assert [text[: len(start)] for text, start in zip(found, warnings, strict=True)] == warnings


def test_sim_warns_before_it_flies_and_in_its_summary(tmp_path):
    flown = mission(going([0.0, 0.0]), duration=0.2, height=4.5, simulation=hall(6))
    (tmp_path / "high.toml").write_text(tomli_w.dumps(flown.model_dump(mode="json", exclude_none=True)))
    done = mcbf("sim", "high.toml", cwd=tmp_path)
    assert (done.returncode, "warning: too high" in done.stderr, "too high" in done.stdout) == (0, True, True)


@pytest.mark.parametrize(
    ("value", "limit", "text"),
    [(0.09996, 0.1, "0.09996"), (0.10004, 0.1, "0.1000"), (-2e-7, 0, "-0.0000002")],
)
def test_a_figure_shows_on_which_side_of_its_limit_it_lies(value, limit, text):
    assert beside(value, limit) == text


@pytest.mark.realtime
@pytest.mark.slow
def test_check_and_run_warn_too(tmp_path):
    fast = robot(kind="circle", center=[0, 0], period=9.0)
    document = mission(going([0.0, 0.0]), duration=0.2, barriers=fast).model_dump(
        mode="json", exclude_none=True
    )
    (tmp_path / "fast.toml").write_text(tomli_w.dumps(document))
    lab = {"version": 1, "mocap": {"host": "127.0.0.1"}, "drones": [{"name": "d1", "virtual": True}]}
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(lab | hall(6)))
    status, checked = mcbf_json("check", "fast.toml", "--lab", "lab.toml", cwd=tmp_path)
    assert (status, checked["warnings"][0][:11]) == (0, "robot moves")
    progress = mcbf("run", "fast.toml", "--headless", cwd=tmp_path).stderr
    assert progress.index("warning: robot moves") < progress.index("phase: arm")
