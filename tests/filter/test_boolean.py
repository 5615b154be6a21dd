"""AND and OR, their baselines, and the continuity of the command."""

import numpy as np
import pytest

import filter as mcbf
from stack.trials.bench import continuity as figures
from tests.filter.plants import seek, simulate

PLANE = mcbf.single_integrator(2)


def half_plane(normal, offset):
    return mcbf.Barrier(lambda x: np.dot(normal, x) - offset)


def outside_square(center, condition, name):
    normals = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    return mcbf.AnyOf([half_plane(n, np.dot(n, center) + 0.5) for n in normals], condition, name=name)


def test_the_safe_sets_are_exact():
    a, b, c = half_plane((1, 0), 0), half_plane((0, 1), 0), mcbf.KeepIn(mcbf.sphere(1.0, 2))
    for x in np.random.default_rng(0).uniform(-1.5, 1.5, (50, 2)):
        assert mcbf.AnyOf([a, b]).value(x) == pytest.approx(x.max())
        assert mcbf.AllOf([a, b]).value(x) == pytest.approx(x.min())
        assert mcbf.AnyOf([mcbf.AllOf([a, b]), c]).value(x) == pytest.approx(max(x.min(), 1 - np.hypot(*x)))


def test_an_and_of_ors_threads_a_gap_that_soft_max_closes():
    def thread(condition):
        walls = [outside_square((0, y), condition, name) for y, name in ((0.53, "upper"), (-0.53, "lower"))]
        _, states, results = simulate(
            PLANE, mcbf.SafetyFilter(PLANE, walls), [-1.5, 0.3], seek([1.5, 0]), 5, 0.01
        )
        assert min(wall.value(x) for wall in walls for x in states) > -1e-6
        assert any("upper" in result.active for result in results)
        return states[-1]

    assert thread(mcbf.Indefinite(3.0)) == pytest.approx([1.5, 0], abs=0.05)
    assert thread(mcbf.SoftMax(3.0, sharpness=10))[0] < -0.5


def test_soft_max_is_the_scalar_cbf_of_its_formula():
    def smooth(x):
        return np.log(np.exp(4 * x).mean()) / 4

    sides = mcbf.AnyOf([half_plane((1, 0), 0), half_plane((0, 1), 0)], mcbf.SoftMax(2.0, sharpness=4))
    (ours,), (formula,) = (
        mcbf.SafetyFilter(PLANE, [barrier]).build([0.3, 0.1])
        for barrier in (sides, mcbf.Barrier(smooth, mcbf.Exponential(2)))
    )
    assert [*ours.A[0], *ours.b] == pytest.approx([*formula.A[0], *formula.b])


def test_an_or_of_regions_hands_over():
    legs = [
        mcbf.KeepIn(mcbf.box([3, 0.6]).placed([-1.2, 0])),
        mcbf.KeepIn(mcbf.ellipsoid([0.4, 1.5]).placed([0, 1])),
    ]
    union = mcbf.AnyOf(legs, mcbf.Indefinite(3.0))
    times, states, _ = simulate(PLANE, mcbf.SafetyFilter(PLANE, [union]), [-2, 0], seek([0, 2]), 4, 0.01)
    values = union.values(states, times)
    assert (values - values[0] * np.exp(-3 * times)).min() > -4e-3
    assert values.min() < 0.05
    assert states[-1] == pytest.approx([0, 2], abs=0.05)


def test_an_and_of_a_matrix_and_a_scalar_is_their_block_diagonal():
    def whole(x):
        return np.array([[1, 0, x[0], 0], [0, 1, x[1], 0], [x[0], x[1], 1, 0], [0, 0, 0, x[1] + 0.3]])

    condition = mcbf.SmallestEigenvalue(2.0, 3.0)
    parts = mcbf.AllOf([mcbf.KeepIn(mcbf.sphere(1.0, 2)), half_plane((0, 1), -0.3)], condition)
    (joined,), (expected,) = (
        mcbf.SafetyFilter(PLANE, [barrier]).build([0.3, 0.1])
        for barrier in (parts, mcbf.Barrier(whole, condition))
    )
    assert pytest.approx(expected.F0) == joined.F0
    assert pytest.approx(expected.F) == joined.F


def test_combinations_that_mean_something_else_are_refused():
    side, obstacle = half_plane((1, 0), 0), mcbf.KeepOut(mcbf.box([1, 1]), name="crate")
    for make, message in [
        (lambda: mcbf.AnyOf([side], mcbf.Exponential()), "use Indefinite"),
        (lambda: mcbf.AllOf([side], mcbf.Indefinite()), "use Exponential"),
        (lambda: mcbf.KeepOut(mcbf.box([1, 1]), mcbf.SecondOrder()), "use Indefinite"),
        (lambda: mcbf.AllOf([side, mcbf.soft(obstacle, 1.0)]), "must be barriers, and hard ones"),
        (lambda: mcbf.AnyOf([]), "at least one"),
        (lambda: mcbf.AnyOf([np.sum]), "must be barriers"),
    ]:
        with pytest.raises(mcbf.BarrierError, match=message):
            make()


def test_the_command_is_continuous_through_an_eigenvalue_crossing():
    def steps(condition):
        return [figures.five_drones(condition, rate, seconds=5.5) for rate in (60, 240)]

    coarse, fine = steps(mcbf.Exponential(3.0))
    assert fine.largest_step < 0.4 * coarse.largest_step
    values = mcbf.laplacian_eigenvalues(fine.x.reshape(-1, 5, 2), 1.3)
    assert values[:, 1].min() > 0.099
    assert (values[240:, 2] - values[240:, 1]).min() < 0.001
    coarse_baseline, fine_baseline = steps(mcbf.ScalarEigenvalue(3.0))
    assert fine_baseline.largest_step > max(0.8 * coarse_baseline.largest_step, 10 * fine.largest_step)


def test_the_command_is_continuous_across_the_switch_of_an_or():
    barriers = figures.corner_barriers()
    coarse, fine = (figures.round_corner(barriers["matrix CBF"], rate) for rate in (60, 240))
    assert fine.largest_step < 0.3 * coarse.largest_step
    assert (fine.x[0].argmax(), fine.x[-1].argmax()) == (1, 0)
    coarse, fine = (figures.round_corner(barriers["max as a scalar CBF"], rate) for rate in (60, 240))
    assert fine.largest_step > 0.9 * coarse.largest_step


def test_both_plots_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "RATES", (10, 20))
    monkeypatch.setattr(figures, "_SHOWN_RATE", 20)
    paths = figures.continuity(tmp_path / "new")
    assert [path.read_bytes()[1:4] for path in paths] == [b"PNG", b"PNG"]
