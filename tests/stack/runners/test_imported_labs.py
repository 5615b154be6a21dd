"""From a lab's Crazyswarm files to a flight, by typing only what the commands print."""

import importlib.util
import re
import shlex

import pytest

from tests.stack.flight_rig import mcbf, started

pytestmark = pytest.mark.realtime

SLOW = pytest.mark.slow
VICON = pytest.mark.skipif(not importlib.util.find_spec("pyvicon_datastream"), reason="needs the vicon extra")
OWN_FLEET = """crazyflies:
- {id: 1, channel: 80, initialPosition: [0, 0, 0], type: default}
- {id: 2, channel: 80, initialPosition: [0, 0, 0], type: default}
"""


@pytest.fixture(autouse=True)
def own_table_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


def next_words(output):
    return shlex.split(re.search(r"Next[^:]*: mcbf (.*)", output)[1])


def follow(words, folder):
    done = mcbf(*words, *["--yes"] * (words[0] == "run"), cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return next_words(done.stdout)


def rehearse(files, folder, last):
    """The verbs that were typed, up to `last`."""
    words = follow(follow(["import", *files], folder), folder)
    assert words[0] == "simlab"
    with started(*words, cwd=folder) as server:
        words, typed = next_words(server.stdout.readline()), []
        while last not in typed:
            assert "lab.toml" not in words  # which names real hosts and dongles
            typed.append(" ".join(words[:2]) if words[0] == "run" else words[0])
            words = follow(words, folder)
    return typed


@pytest.mark.parametrize(
    "files",
    [
        ["cs2_v2_flw.crazyflies.yaml"],
        pytest.param(["cs1_realm.crazyflies.yaml"], marks=SLOW),
        pytest.param(["cs1_tsummers.allCrazyflies.yaml"], marks=SLOW),
        pytest.param(["cs2_v3_saslab.crazyflies.yaml", "optitrack_saslab.motion_capture.yaml"], marks=SLOW),
        pytest.param(
            ["cs2_v1_labicon.crazyflies.yaml", "vicon_labicon.motion_capture.yaml"], marks=[SLOW, VICON]
        ),
    ],
    ids=lambda files: files[0].split(".")[0],
)
def test_a_public_lab_hovers(tmp_path, data, files):
    assert rehearse([data / "crazyswarm" / name for name in files], tmp_path, "run pads") == [
        "check",
        "run pads",
    ]


@SLOW
@pytest.mark.parametrize(("system", "last"), [("qualisys", "calibrate"), ("vrpn", "run pads")])
def test_a_lab_without_pads_flies_from_where_its_drones_stand(tmp_path, system, last):
    (tmp_path / "fleet.yaml").write_text(OWN_FLEET)
    (tmp_path / "mocap.yaml").write_text(
        f"/node:\n  ros__parameters:\n    type: {system}\n    hostname: lab.invalid\n"
    )
    assert rehearse(["fleet.yaml", "mocap.yaml"], tmp_path, last)[:2] == ["check", "run pads"]
