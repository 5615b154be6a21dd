import numpy as np
import pytest
from rich.console import Console

from filter import laplacian_eigenvalues
from stack.trials.bench import filter as bench
from stack.trials.bench import library, obstacles
from stack.trials.bench.library import by_hand
from stack.trials.bench.scenarios import ring


def test_the_filter_benchmark_compares_like_with_like(tmp_path):
    (row,) = rows = bench.run([5], lambda _: None, quick=True)
    assert row["max_error"] < 1e-4 and row["fallbacks"] == row["cold_fallbacks"] == 0
    assert row["cutting_max_error"] < 1e-3 and row["accurate_cutting_max_error"] < row["cutting_max_error"]
    assert len(row["cases"]) == 6 and all(case["connectivity_active"] > 0 for case in row["cases"])
    bench.plot(rows, tmp_path / "scaling.png")
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
    with (console := Console(width=80)).capture() as shown:
        console.print(bench.table(rows))
    assert "5 drones" in shown.get()


@pytest.mark.parametrize("count", [5, 50])
def test_the_ring_has_a_repeated_eigenvalue(count):
    scenario = ring(count)
    eigenvalues = laplacian_eigenvalues(scenario.start, scenario.link_range)
    assert eigenvalues[1] > 0.1 and np.isclose(eigenvalues[1], eigenvalues[2])


def test_the_library_benchmark_compares_like_with_like():
    rows = by_hand.measure(ticks=450)
    assert [(row["inputs"], row["rows"]) for row in rows[:4]] == list(by_hand.SIZES)
    assert all((row["max_difference"] or 0) < 2e-4 and row["ticks"] > 50 for row in rows)


@pytest.mark.jax
def test_cbfpy_gives_our_commands_in_the_library_benchmark():
    rows = [row for row in library.measure(ticks=300) if "cbfpy" in row["peer"]]
    assert len(rows) == 7 and all((row["max_difference"] or 0) < 1e-2 and row["ticks"] for row in rows)


def test_the_obstacle_benchmark_s_drones_meet_the_obstacles():
    none, *planted = obstacles.step_costs(20, 10, 3.0)
    assert none["ticks"] > 50 and none["ticks_at_obstacles"] == 0
    assert all(row["ticks_at_obstacles"] > 50 and row["stops"] == 0 for row in planted)
