"""The paper's results, along trajectories of a system with drift and a state-dependent g."""

import cvxpy as cp
import numpy as np
import pytest

import filter as mcbf
from tests.filter.plants import SWIRL, bowl, comparison, seek, simulate, spectra

START, OUTSIDE = [0.1, -0.2, 0.15], [2.0, 1.5, -1.5]
HOLD = 4e-3  # what holding the input over a step can cost


def fly(barrier, start=START, goal=OUTSIDE, seconds=1.5):
    return simulate(SWIRL, mcbf.SafetyFilter(SWIRL, [barrier]), start, seek(goal, 0.5), seconds)


def assert_bound(values, bound):
    assert (values - bound).min() > -HOLD
    assert values[-1, 0] < 0.75 * values[0, 0]  # not by standing still


def test_every_eigenvalue_keeps_the_exponential_bound():
    times, states, results = fly(mcbf.Barrier(bowl, mcbf.Exponential(1.5)))
    values = spectra(bowl, states)
    assert_bound(values, values[0] * np.exp(-1.5 * times)[:, None])
    assert results[-1].active == ("bowl",)


def test_the_same_flight_leaves_the_set_without_a_barrier():
    _, states, _ = simulate(SWIRL, mcbf.SafetyFilter(SWIRL, []), START, seek(OUTSIDE, 0.5), 1.5, dt=0.02)
    assert spectra(bowl, states).min() < -0.5


ALPHAS = {
    "linear": (mcbf.linear(2), lambda s: 2 * s),
    "cubic": (mcbf.cubic(2), lambda s: 2 * s**3),
    "tanh": (mcbf.tanh(0.7), lambda s: 0.7 * np.tanh(s)),
    "own": (lambda s: s if s < 0 else s + s * s, lambda s: s + np.maximum(s, 0) ** 2),
}


@pytest.mark.parametrize(
    ("condition", "name"),
    [*((mcbf.General, name) for name in ALPHAS), (mcbf.Nested, "cubic"), (mcbf.Nested, "tanh")],
)
def test_every_eigenvalue_keeps_the_class_k_bound(condition, name):
    alpha, formula = ALPHAS[name]
    times, states, _ = fly(mcbf.Barrier(bowl, condition(alpha)))
    values = spectra(bowl, states)
    assert_bound(values, comparison(formula, values[0], times))


@pytest.mark.parametrize("c_perp", [0.0, 5.0])
def test_the_smallest_eigenvalue_keeps_its_bound(c_perp):
    times, states, _ = fly(mcbf.Barrier(bowl, mcbf.SmallestEigenvalue(mcbf.tanh(1.5), c_perp)))
    lowest = spectra(bowl, states)[:, :1]
    assert_bound(lowest, comparison(lambda s: 1.5 * np.tanh(s), lowest[0], times))


@pytest.mark.parametrize("c_perp", [0.0, 5.0])
def test_the_largest_eigenvalue_keeps_its_bound(c_perp):
    barrier = mcbf.Barrier(lambda x: -bowl(x), mcbf.Indefinite(mcbf.tanh(0.8), c_perp))
    times, states, _ = fly(barrier, start=[1.4, 0.6, -0.7], goal=[-1.0, -0.3, 0.4])
    top = -spectra(bowl, states)[:, :1]
    assert top[0] > 0
    assert (top - comparison(lambda s: 0.8 * np.tanh(s), top[0], times)).min() > -HOLD
    assert top[-1] < 0.6 * top[0]


def expansion(H, x):
    """H, L_f H and L_g H, by complex steps."""
    columns = [SWIRL.f(x), *SWIRL.g(x).T]
    drift, *gains = (np.imag(H(x + 1e-20j * column)) / 1e-20 for column in columns)
    return H(x), drift, gains


def printed_bound(name, H):
    """The right-hand sides as the paper prints them, for α = 2s³ and c⊥ = 3."""
    values, vectors = np.linalg.eigh(H)
    low, top, eye = values[0], values[-1], np.eye(len(H))
    return {
        "exponential": -2 * H,
        "general": -vectors @ np.diag(2 * values**3) @ vectors.T,
        "smallest": -2 * low**3 * eye - 3 * (H - low * eye),
        "indefinite": -2 * top**3 * eye - 3 * (top * eye - H),
    }[name]


@pytest.mark.parametrize(
    ("name", "condition"),
    [
        ("exponential", mcbf.Exponential(2)),
        ("general", mcbf.General(mcbf.cubic(2))),
        ("smallest", mcbf.SmallestEigenvalue(mcbf.cubic(2), 3)),
        ("indefinite", mcbf.Indefinite(mcbf.cubic(2), 3)),
    ],
)
def test_each_filter_is_the_printed_sdp(name, condition):
    rng = np.random.default_rng(1)
    safety = mcbf.SafetyFilter(SWIRL, [mcbf.Barrier(bowl, condition)])
    for _ in range(4):
        x, wanted, u = rng.uniform(-0.4, 0.4, 3), 20 * rng.normal(size=3), cp.Variable(3)
        H, drift, gains = expansion(bowl, x)
        rate = drift + sum(u[i] * gains[i] for i in range(3))
        cp.Problem(cp.Minimize(cp.norm(u - wanted)), [rate >> printed_bound(name, H)]).solve(cp.CLARABEL)
        result = safety(x, wanted)
        assert result.route == mcbf.Route.COMPILED
        assert result.u == pytest.approx(u.value, abs=3e-3)


def three_scalars(x):
    return np.array([1 - x[0] ** 2 - x[1] ** 2, 0.6 - x[2], x[2] + 0.5 + 0.2 * x[0]])


def test_a_diagonal_mcbf_is_the_qp():
    condition = mcbf.Exponential(2)
    scalars = [mcbf.Barrier(lambda x, k=k: three_scalars(x)[k], condition) for k in range(3)]
    forms = [
        [mcbf.Barrier(lambda x: np.diag(three_scalars(x)), condition)],
        [mcbf.Barrier(three_scalars, condition)],
        [mcbf.AllOf(scalars, condition)],
        scalars,
    ]
    _, states, results = fly(forms[0][0])
    for x, flown in list(zip(states, results, strict=True))[100::50]:
        u, wanted = cp.Variable(3), seek(OUTSIDE, 0.5)(x, 0)
        h, drift, gains = expansion(three_scalars, x)
        cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), [drift + np.array(gains).T @ u >= -2 * h]).solve()
        assert flown.active
        for barriers in forms:
            assert mcbf.SafetyFilter(SWIRL, barriers)(x, wanted).u == pytest.approx(u.value, abs=1e-4)


def test_the_nested_condition_is_never_more_conservative():
    general, nested = (
        mcbf.SafetyFilter(SWIRL, [mcbf.Barrier(bowl, c(2.0))]) for c in (mcbf.General, mcbf.Nested)
    )
    rng, gained = np.random.default_rng(2), []
    _, states, _ = fly(mcbf.Barrier(bowl, mcbf.General(2.0)), seconds=1.0)
    for x in states[::5]:
        wanted = 5 * rng.normal(size=3)
        safe = general(x, wanted).u
        assert nested(x, safe).u == pytest.approx(safe, abs=1e-4)
        gained.append(np.linalg.norm(safe - wanted) - np.linalg.norm(nested(x, wanted).u - wanted))
    assert min(gained) > -1e-4
    assert max(gained) > 0.05


def test_the_schur_form_of_a_sphere_costs_the_speed_squared():
    center, radius, c = np.array([0.1, 0.0, -0.1]), 0.8, 1.5
    scalar = mcbf.SafetyFilter(SWIRL, [mcbf.scalar_sphere(center, radius, mcbf.Exponential(c))])

    def printed(x):
        return np.block([[np.eye(3), (x - center)[:, None]], [x - center, radius**2]])

    barrier = mcbf.KeepIn(mcbf.sphere(radius).placed(center), mcbf.Exponential(c))
    _, states, results = fly(barrier, seconds=1.0)
    for x, result in list(zip(states, results, strict=True))[::25]:
        (row,), speed = scalar.build(x), np.linalg.norm(SWIRL.rate(x, result.u))
        assert result.active
        assert (row.A @ result.u + row.b)[0] == pytest.approx(speed**2 / c, abs=1e-4)
        twin = mcbf.SafetyFilter(SWIRL, [mcbf.Barrier(printed, mcbf.Exponential(c))])
        assert twin(x, seek(OUTSIDE, 0.5)(x, 0)).u == pytest.approx(result.u, abs=1e-4)


@pytest.mark.parametrize(
    "condition", [mcbf.Exponential(3), mcbf.General(mcbf.tanh(3)), mcbf.SmallestEigenvalue(3), mcbf.Nested(3)]
)
def test_starting_outside_leads_back(condition):
    times, states, _ = fly(mcbf.Barrier(bowl, condition), start=[1.2, 0.7, -0.6])
    lowest = spectra(bowl, states)[:, 0]
    assert lowest[0] < -0.3
    assert (lowest - lowest[0] * np.exp(-2.5 * times)).min() > -HOLD


def test_starting_inside_an_obstacle_leads_out():
    barrier = mcbf.KeepOut(mcbf.cylinder(0.8, 3.0), mcbf.Indefinite(3))
    times, states, _ = fly(barrier, start=[0.3, 0.2, 0], goal=[0, 0, 0])
    clearance = np.hypot(*states[:, :2].T) - 0.8
    assert (clearance - clearance[0] * np.exp(-3 * times)).min() > -HOLD
