"""With nothing compiled, the library interprets its kernels or asks Clarabel, until its helper is done."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import filter as mcbf
from filter import Lmi, Route, Rows, Solver, Tier
from filter.solver import readiness, solver
from filter.solver.compiling import cache
from filter.solver.compiling.loops import Loops

DISC = np.eye(2), np.array([[[-1.0, 0], [0, 1]], [[0, 1], [1, 0]]])
START_HELPER = cache.start_helper


class Helper:
    status = None

    def poll(self):
        return self.status


@pytest.fixture
def helper(monkeypatch):
    """A cache that is empty until this helper's status is 0."""
    helper = Helper()
    monkeypatch.setattr(Loops, "loaded", False)
    monkeypatch.setattr(solver, "is_ready", readiness._Wait().is_over)
    monkeypatch.setattr(cache, "start_helper", lambda _: helper)
    monkeypatch.setattr(cache, "load_if_cached", lambda load: helper.status == 0 and not load())
    return helper


def problems(seed):
    random = np.random.default_rng(seed)
    unit, F = 10.0 ** random.integers(-6, 7), random.normal(size=(3, 4, 4))
    constraints = [
        Lmi("matrix", unit * np.eye(4), F + F.swapaxes(1, 2)),
        Rows("rows", random.normal(size=(5, 3)), unit * random.uniform(0.1, 1, 5)),
        Rows("soft", np.ones((1, 1)), np.array([-unit]), np.array([1]), penalty=2.0),
    ]
    if seed % 2:
        constraints.append(Rows("beyond", np.ones((1, 3)), np.array([-50 * unit]), tier=Tier.MISSION))
    return unit, random.normal(0, 3 * unit, 3), constraints


@pytest.mark.parametrize("seed", range(6))
def test_the_answers_before_and_after_agree(helper, capsys, seed):
    (unit, wish, constraints), one = problems(seed), Solver()
    before, _ = one.solve(wish, constraints), one.solve(wish, constraints)
    assert not Loops.loaded
    helper.status = 0
    after = one.solve(wish, constraints)
    assert Loops.loaded and before.route == after.route == Route.COMPILED
    assert (
        (before.ok, before.gave_way) == (after.ok, after.gave_way) == (not seed % 2, ("beyond",) * (seed % 2))
    )
    assert before.u == pytest.approx(after.u, abs=unit * (1e-5 if after.ok else 5e-3))
    assert capsys.readouterr().err.count("compiling in the background") == 1


def test_each_entry_of_a_first_answer_is_right_when_their_sizes_differ(helper):
    sizes = np.array([1e-6, 1, 1e6])
    assert mcbf.project(5 * sizes, A=-np.eye(3), b=sizes).u == pytest.approx(sizes, rel=1e-6)


def test_clarabel_answers_what_is_too_large_to_interpret(helper):
    F = np.random.default_rng(0).normal(size=(30, 15, 15))
    problem = np.ones(30), [(np.eye(15), F + F.swapaxes(1, 2))]
    before, helper.status = mcbf.project(*problem), 0
    assert before.ok and before.route == Route.FALLBACK
    assert before.u == pytest.approx(mcbf.project(*problem).u, abs=1e-4)


def test_a_helper_that_fails_is_reported_once_and_answers_go_on(helper, capsys):
    for helper.status in (None, 1, 1):
        assert mcbf.project([3, 4], [DISC]).u == pytest.approx([0.6, 0.8], abs=1e-5)
    assert capsys.readouterr().err.count("failed") == 1


def test_without_a_helper_or_a_fallback_it_compiles_here(helper, monkeypatch):
    assert Solver(fallback=False).solve([3, 4], [Lmi("disc", *DISC)]).ok and Loops.loaded
    Loops.loaded = False
    monkeypatch.setattr(cache, "start_helper", lambda _: None)
    monkeypatch.setattr(solver, "is_ready", readiness._Wait().is_over)
    assert mcbf.project([3, 4], [DISC]).ok and Loops.loaded


def test_too_large_a_problem_is_refused_whoever_would_solve_it(helper):
    with pytest.raises(ValueError, match="too large"):
        Solver().solve([-1.0], [Lmi("many", np.zeros((1, 1)), np.ones((1, 1, 1)))] * 501)


def test_a_second_compiler_waits_for_the_first_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: str(tmp_path))
    waiting, order = threading.Event(), []

    def second():
        with cache._cache_lock(waiting.set):
            order.append("second")

    with cache._cache_lock(pytest.fail):
        (thread := threading.Thread(target=second)).start()
        assert waiting.wait(60)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


def test_workers_share_one_helper(helper, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "start_helper", START_HELPER)
    monkeypatch.setattr(cache, "cache_folder", lambda: str(tmp_path))
    monkeypatch.setattr(cache, "_HELPER", "import time; time.sleep(600)")
    first, second = readiness._Wait(), readiness._Wait()
    try:
        assert not (first.is_over() or second.is_over()) and second._helper is None
        helper.status = 0
        assert not second.is_over()
    finally:
        first._helper.kill()
        first._helper.wait()
    assert second.is_over()


SCRIPT = """
import time
import numpy as np
from numba.core import event
import filter as mcbf
from filter.solver.compiling.loops import Loops

safe = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.scalar_sphere([0, 0], 1), mcbf.KeepIn(mcbf.sphere(1, 2))])
rows = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.scalar_sphere([0, 0], 1)], lower=-9)
with event.install_recorder("numba:compile") as recorder:
    for calls in range(3000):
        result = safe([0.5, 0], [9, 0], jacobian=True)
        assert result.ok and abs(result.u[0] - 0.5) < 1e-5
        if Loops.loaded:
            break
        time.sleep(0.2)
    assert all(rows([0.5, 0], [9, 0]).route == mcbf.Route.COMPILED for _ in range(4))
    assert safe([0.5, 0], [9, 0], pinned={0: 9}).gave_way == ("priority",)
    assert mcbf.Solver("clarabel").solve([9, 0], safe.build([0.5, 0])).ok
assert calls and Loops.loaded
begun = {each.data["dispatcher"].py_func for _, each in recorder.buffer}
assert {each.__name__ for each in begun if each.__module__.startswith("filter")} == {"solve"}  # and that was refused
"""


@pytest.mark.slow
@pytest.mark.realtime
def test_a_real_helper_fills_an_empty_cache_with_all_that_the_library_calls(tmp_path):
    (tmp_path / "filter.py").write_text("raise SystemExit('the decoy was imported')")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-P", "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("\n") == 1 and "in the background" in done.stderr
