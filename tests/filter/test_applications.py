"""Localisation and connectivity as library barriers."""

import numpy as np
import pytest

import filter as mcbf
from tests.filter.plants import seek, simulate

PLANE = mcbf.single_integrator(2)
BEACONS = mcbf.Beacons([[-1, 0], [0, 0.1], [1, 0]])


@pytest.mark.parametrize("beacons", [BEACONS, mcbf.Beacons([[-1, 0, 2], [0, 1, 0], [1, 0, 1]], height=0.5)])
def test_the_hessian_is_that_of_the_least_squares_cost(beacons):
    x, excess, steps = np.array([0.4, 0.7]), np.array([0.05, -0.1, 0.02]), 1e-4 * np.eye(2)

    def cost(point):
        return ((beacons.ranges(x) + excess - beacons.ranges(point)) ** 2).sum()

    expected = [
        [cost(x + a + b) - cost(x + a - b) - cost(x - a + b) + cost(x - a - b) for a in steps] for b in steps
    ]
    assert beacons.hessian(x, excess) == pytest.approx(np.array(expected) / 4e-8, abs=1e-5)


def test_the_range_error_covers_every_measurement_within_it():
    barrier, rng = mcbf.Localisation(BEACONS, 0.5, range_error=0.05), np.random.default_rng(0)
    for x in rng.uniform(-2, 2, (30, 2)):
        lowest = np.linalg.eigvalsh(BEACONS.hessian(np.tile(x, (20, 1)), rng.uniform(-0.05, 0.05, (20, 3))))[
            :, 0
        ]
        assert lowest.min() >= barrier.value(x) + 0.5 - 1e-9


def test_the_barrier_keeps_the_estimate_good():
    def worst_error(barriers):
        _, states, _ = simulate(PLANE, mcbf.SafetyFilter(PLANE, barriers), [0.5, 1], seek([3, 0]), 3, 0.02)
        rng, estimate, errors = np.random.default_rng(0), states[0], []
        for x in states:
            estimate = BEACONS.locate(BEACONS.ranges(x) + rng.uniform(-0.02, 0.02, 3), estimate)
            errors.append(np.linalg.norm(estimate - x))
        return max(errors), np.linalg.eigvalsh(BEACONS.hessian(states)).min()

    error, lowest = worst_error([mcbf.Localisation(BEACONS, 0.5, mcbf.Exponential(3), range_error=0.02)])
    assert 0.5 < lowest < 0.7
    assert error < 0.07
    error, lowest = worst_error([])
    assert lowest < 0.01
    assert error > 0.2


def test_hopeless_localisation_is_refused():
    with pytest.raises(ValueError, match="epsilon must be under 3"):
        mcbf.Localisation(BEACONS, 3.0)
    with pytest.raises(ValueError, match="cannot fix a position"):
        mcbf.Beacons([[0, 0, 0], [1, 0, 0]])
    with pytest.raises(ValueError, match="3 finite ranges"):
        BEACONS.locate([1, np.nan, 1], [0, 1])


@pytest.mark.parametrize("weight", ["smooth", "printed"])
@pytest.mark.parametrize("dim", [2, 3])
def test_connectivity_is_the_fiedler_value_with_the_right_derivative(dim, weight):
    barrier = mcbf.connectivity_barrier(6, 1.3, 0.1, dim=dim, weight=weight)
    for positions in np.random.default_rng(0).uniform(-0.8, 0.8, (5, 6, dim)):
        assert barrier.value(positions) == pytest.approx(
            mcbf.laplacian_eigenvalues(positions, 1.3, weight)[1] - 0.1
        )
        assert barrier.check_derivative(positions) < 1e-6


def test_connectivity_holds_for_double_integrators():
    system, start = mcbf.double_integrator(6), np.array([0, 0, 0.6, 0, 0.2, 0.6])
    links = mcbf.connectivity_barrier(3, 1.3, 0.3, mcbf.SecondOrder(3, 6))
    safety = mcbf.SafetyFilter(system, [links])
    times, states, _ = simulate(
        system, safety, [*start, *[0] * 6], lambda x, t: 4 * start - x[:6] - 2 * x[6:], 3, 0.005
    )
    assert -2e-3 < links.values(states, times).min() < 0.02
