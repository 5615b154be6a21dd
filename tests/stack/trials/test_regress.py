import json
import shlex
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from filter.swarm import SwarmFilter
from stack.cli.app import app
from stack.errors import InputError
from stack.trials.regress.outcome import write_junit
from stack.trials.regress.runner import run_suite

SUITE = """
version = 1
[[cases]]
name = "<short> & sweet"
mission = "connectivity"
physics = "ideal"
set = ["duration=5"]
[[cases]]
mission = "mine.toml"
seeds = 2
[[cases]]
drill = "flat-battery"
"""


@pytest.fixture
def suite(tmp_path):
    (tmp_path / "mine.toml").write_text('version = 1\nduration = 1\n[[drones]]\nname = "a"\nstart = [0, 0]\n')
    (tmp_path / "suite.toml").write_text(SUITE)
    return tmp_path / "suite.toml"


def run(suite, accept=False, workers=1, scheduler=None):
    return run_suite(str(suite), None, accept, None, workers, scheduler)


def test_accept_then_pass_then_drift(suite):
    assert run(suite)["baseline_note"].startswith("0 of 4")
    assert run(suite, accept=True)["ok"]
    assert run(suite)["ok"]
    baseline = suite.with_suffix(".baseline.json")
    stored = json.loads(baseline.read_text())
    stored["runs"]["mine, seed 1"]["tracking_rms"] += 0.02
    baseline.write_text(json.dumps(stored))
    failed = [r for r in run(suite)["runs"] if r["failures"]]
    assert [(r["case"], r["seed"]) for r in failed] == [("mine", 1)]
    assert "tracking_rms moved" in failed[0]["failures"][0]


def test_a_broken_filter_fails_the_suite_and_cannot_be_accepted(suite, monkeypatch, tmp_path):
    honest = SwarmFilter.step

    def half_hearted(self, position, nominal, *rest):
        result = honest(self, position, nominal, *rest)
        fields = {"u": 0.5 * (result.u + nominal)}
        return result._replace(**fields) if isinstance(result, tuple) else replace(result, **fields)

    monkeypatch.setattr(SwarmFilter, "step", half_hearted)
    document = run(suite, accept=True)
    assert not document["ok"]
    assert not suite.with_suffix(".baseline.json").exists()

    write_junit(document, tmp_path / "junit.xml")
    (case,) = ElementTree.parse(tmp_path / "junit.xml").findall(".//testcase[failure]")
    assert case.get("classname") == "<short> & sweet"
    command = shlex.split(case.find("failure").text)
    again = CliRunner().invoke(app, [*command[1:], "--json", "--out", str(tmp_path)])
    assert again.exit_code == 1
    assert json.loads(again.stdout)["failures"] == document["runs"][0]["failures"]


def test_all_cores_and_a_dask_cluster_give_the_same_figures(suite):
    distributed = pytest.importorskip("distributed")
    alone = run(suite)["runs"]
    assert run(suite, workers=2)["runs"] == alone
    with distributed.LocalCluster(
        1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run(suite, scheduler=cluster.scheduler_address)["runs"] == alone


def test_a_suite_with_a_missing_mission_is_refused(suite):
    suite.write_text(SUITE.replace("mine.toml", "hovre"))
    with pytest.raises(InputError, match=r"cases\[2\].mission: .*did you mean 'hover'"):
        run(suite)
