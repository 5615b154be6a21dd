"""The first call refuses real mistakes, and nothing else."""

import numpy as np
import pytest

import filter as mcbf

PLANE = mcbf.single_integrator(2)
ROVER = mcbf.System(lambda x: np.zeros(3), lambda x: np.eye(3, 2))  # it cannot climb
ROAD = mcbf.System(lambda x: [0, 1], lambda x: [[1], [0]])  # our position, and a pedestrian's


def discs(centres, unit, change):
    return mcbf.Barrier(
        lambda x: ((x / unit - centres) ** 2).sum(axis=1) - 0.25,
        derivative=lambda x: change(2 * (x / unit - centres).T / unit),
        name="discs",
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_given_derivative_is_checked_on_the_first_call(seed):
    random = np.random.default_rng(seed)
    size, unit = int(random.integers(2, 6)), 10 ** random.uniform(-4, 4)
    centres, x = random.normal(size=(size, size)), unit * random.normal(size=size)
    one_entry = np.eye(size * size)[random.integers(size * size)].reshape(size, size)

    def call(change):
        return mcbf.SafetyFilter(mcbf.single_integrator(size), [discs(centres, unit, change)])(
            x, np.zeros(size)
        )

    assert call(lambda slopes: slopes).route != mcbf.Route.STOP
    for change, advice in (
        (np.transpose, "transpose it"),
        (np.negative, ""),
        (lambda slopes: slopes + one_entry / unit, ""),
    ):
        with pytest.raises(mcbf.BarrierError, match=f"'discs'.*differences give.*{advice}"):
            call(change)


def test_a_transposed_derivative_is_found_where_it_happens_to_be_symmetric():
    with pytest.raises(mcbf.BarrierError, match="transpose"):
        mcbf.SafetyFilter(PLANE, [mcbf.AllOf([discs(np.array([[1.0, 2], [2, -1]]), 1.0, np.transpose)])])(
            [0, 0], [0, 0]
        )


@pytest.mark.parametrize(
    ("H", "derivative"),
    [
        (lambda x: 1 - np.abs(x).max(), lambda x: -np.sign(x) * (np.arange(2) == np.abs(x).argmax())),
        (lambda x: 2 - np.sin(1e6 * x[0]), lambda x: [-1e6 * np.cos(1e6 * x[0]), 0]),
        (lambda x: np.float32(1) - np.float32(x[0] + 0.3) ** 2, lambda x: [-2 * (x[0] + 0.3), 0]),
        (lambda x: np.sqrt(1e-4 - x[0]), lambda x: [-0.5 / np.sqrt(1e-4 - x[0]), 0]),
        (lambda x: 1e12 - x[0], lambda x: [-1, 0]),
    ],
    ids=["on a kink", "fine", "float32", "near its domain's edge", "huge"],
)
def test_a_right_derivative_passes_where_differences_are_poor(H, derivative):
    assert mcbf.SafetyFilter(PLANE, [mcbf.Barrier(H, derivative=derivative)])([0, 0], [0, 0]).ok


@pytest.mark.parametrize(
    ("system", "barrier", "x", "expected"),
    [
        (ROVER, mcbf.KeepOut(mcbf.box([1, 1, 1]).placed([2, 0, 0])), [0, 0, 0], [1.5, 0]),
        (ROVER, mcbf.KeepOut(mcbf.cylinder(0.5, 2).placed([2, 0, 0])), [0, 0, 0], [1.5, 0]),
        (ROVER, mcbf.KeepIn(mcbf.box([2, 2, 2])), [0, 0, 0], [1, 0]),
        (ROAD, mcbf.AnyOf([mcbf.Barrier(lambda x: 1 - x[0]), mcbf.Barrier(lambda x: x[1] - 5)]), [0, 0], [1]),
        (ROAD, mcbf.Barrier(lambda x: [[1 - x[0], 0.1], [0.1, x[1]]]), [0, 1], [0.995]),
        (PLANE, mcbf.Barrier(lambda x: np.zeros(0)), [0, 0], [5, 0]),
        (PLANE, mcbf.Barrier(lambda x: [], derivative=lambda x: np.zeros((2, 0))), [0, 0], [5, 0]),
        (PLANE, mcbf.soft(mcbf.Barrier(lambda x: np.arange(1.0, 1072) - x[0]), 1e6), [0, 0], [1, 0]),
    ],
)
def test_ordinary_problems_are_solved(system, barrier, x, expected):
    safety = mcbf.SafetyFilter(system, [barrier])
    for _ in range(2):
        result = safety(x, [5, 0][: len(expected)])
        assert result.ok and result.u == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("A", "b", "ok"), [(0, -7e-18, True), (1, np.inf, True), (0, -1e-9, False)])
def test_a_row_that_is_only_rounding_or_never_binds_is_no_obstacle(A, b, ok):
    result = mcbf.project([2], A=[[A], [-1]], b=[b, 1])
    assert result.ok == ok and result.u == pytest.approx([1])


def test_a_start_that_is_too_fast_is_warned_of():
    wall = mcbf.Barrier(lambda x: 0.5 - x[0], mcbf.SecondOrder(), name="wall")
    with pytest.warns(UserWarning, match="'wall'.*too fast") as caught:
        for speed in (0.4, 2.0):
            mcbf.SafetyFilter(mcbf.double_integrator(1), [wall])([0, speed], [0])
    assert len(caught) == 1
