"""Spectrahedra against their everyday definitions, and the radius against true distances."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import filter as mcbf
from tests.filter.plants import seek, simulate

SPACE = mcbf.single_integrator(3)
SIMPLEX = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
PARABOLOID = ([[50.0, 0, 0], [0, 50, 0], [0, 0, 20]], 50 * np.array([
    [[0, 0, 1], [0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]], [[0, 0, 0], [0, 0, 0], [0, 0, -1]],
]))  # fmt: skip

SHAPES = {
    "sphere": (mcbf.sphere(0.8), lambda x, y, z: x * x + y * y + z * z <= 0.64),
    "box": (mcbf.box([1, 2, 0.6]), lambda x, y, z: (abs(x) <= 0.5) & (abs(y) <= 1) & (abs(z) <= 0.3)),
    "ellipsoid": (mcbf.ellipsoid([0.5, 1, 0.8]), lambda x, y, z: 4 * x * x + y * y + z * z / 0.64 <= 1),
    "cylinder": (mcbf.cylinder(0.6, 1.4), lambda x, y, z: (np.hypot(x, y) <= 0.6) & (abs(z) <= 0.7)),
    "cone": (mcbf.cone(0.8, 2), lambda x, y, z: (np.hypot(x, y) <= 0.4 * (1 - z)) & (z >= -1)),
    "elliptope": (
        mcbf.elliptope(),
        lambda x, y, z: (1 + 2 * x * y * z >= x * x + y * y + z * z) & (np.abs([x, y, z]).max(axis=0) <= 1),
    ),
    "hull": (mcbf.convex_hull(SIMPLEX), lambda x, y, z: (np.min([x, y, z], axis=0) >= 0) & (x + y + z <= 1)),
    "polytope": (
        mcbf.polytope([[30, 40, 0], [0, 0, -0.1]], [10, 0]),
        lambda x, y, z: (3 * x + 4 * y <= 1) & (z >= 0),
    ),
    "affine": (mcbf.Spectrahedron(*PARABOLOID), lambda x, y, z: x * x + y * y <= 0.4 - z),
}


@pytest.mark.parametrize("scale", [1.0, 0.6, [0.5, 1.5, 1.0]])
@pytest.mark.parametrize("name", SHAPES)
def test_a_placed_shape_is_its_definition_and_depth_never_overstates_distance(name, scale):
    shape, holds = SHAPES[name]
    rng, center, turn = (
        np.random.default_rng(0),
        np.array([1, -2, 0.5]),
        Rotation.from_euler("ZYX", [0.4, -1, 2]),
    )
    placed = shape.placed(center, mcbf.rotation(0.4, -1, 2), scale)
    local = rng.uniform(-1.2, 1.2, (3000, 3))
    points = center + turn.apply(local * scale)
    inside = holds(*local.T)
    assert 20 < inside.sum() < 2980
    assert ((placed.depth(points) >= 0) == inside).all()
    moves = 0.01 * Rotation.random(len(points), rng).apply([1, 0, 0])
    assert 0.0093 < np.abs(placed.depth(points + moves) - placed.depth(points)).max() < 0.01 + 1e-12


@pytest.mark.parametrize("name", SHAPES)
def test_a_radius_is_kept_in_metres(name):
    shape = SHAPES[name][0].placed([0, 0, 1], mcbf.rotation(0.3, 0.2, 0.1), 1.5)
    inner = np.array([0, 0, 1]) + 1.5 * mcbf.rotation(0.3, 0.2, 0.1) @ (
        [0.2] * 3 if name == "hull" else [-0.1, 0, 0.15]
    )
    outer, lmis = np.array([2.5, 1.5, 1.2]), [(shape.constant, shape.slopes)]

    safety = mcbf.SafetyFilter(SPACE, [mcbf.KeepOut(shape, mcbf.Indefinite(4.0), radius=0.2)])
    _, states, _ = simulate(SPACE, safety, outer, seek(inner), 2.5, 0.01)
    distances = [np.linalg.norm(mcbf.project(x, lmis).u - x) for x in states[::20]]
    assert 0.199 < min(distances) < 0.35

    safety = mcbf.SafetyFilter(SPACE, [mcbf.KeepIn(shape, mcbf.Exponential(4.0), radius=0.2)])
    _, states, _ = simulate(SPACE, safety, inner, seek(outer), 2.5, 0.01)
    skin = Rotation.random(500, np.random.default_rng(0)).apply([1, 0, 0])
    assert shape.depth(states[::10, None] + 0.199 * skin).min() > 0
    assert shape.depth(states[-1] + 0.35 * skin).min() < 0


def test_the_cylinder_is_the_printed_matrix():
    x, y, z = point = [0.3, -0.7, 0.2]
    printed = [[1 - x, y, 0, 0], [y, 1 + x, 0, 0], [0, 0, 1 - z, 0], [0, 0, 0, 1 + z]]
    assert mcbf.cylinder(1, 2).matrix(point) == pytest.approx(np.array(printed))


def test_a_moving_region_carries_the_robot():
    def path(t):
        return [[0.8 * t, 0, 0], [0.8, 0, 0], [0, 0, 0]]

    cage = mcbf.KeepIn(mcbf.sphere(0.5), mcbf.Exponential(3), radius=0.1, path=path)
    times, states, _ = simulate(
        SPACE, mcbf.SafetyFilter(SPACE, [cage]), [0, 0.1, 0], seek([0, 0, 0]), 2, 0.01
    )
    offsets = np.hypot(states[:, 0] - 0.8 * times, states[:, 1])
    assert 0.39 < offsets.max() < 0.4
    assert cage.values(states, times) == pytest.approx(0.4 - offsets)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcbf.sphere(-1), "radius must be positive"),
        (lambda: mcbf.box([1, np.nan]), "positive lengths"),
        (lambda: mcbf.polytope([[1, 0]], [1, 2]), "shapes"),
        (lambda: mcbf.polytope([[0, 0]], [1]), "zero"),
        (lambda: mcbf.convex_hull([[0, 0], [1, 1], [2, 2]]), "enclose nothing"),
        (lambda: mcbf.Spectrahedron([[1, 2], [0, 1]], [np.eye(2)]), "symmetric"),
        (lambda: mcbf.Spectrahedron(np.diag([1, -1]), [np.diag([1, 0])]), "empty"),
        (lambda: mcbf.sphere(1).placed(rotation=2 * np.eye(3)), "orthogonal"),
        (lambda: mcbf.sphere(1).placed([1, 2]), "center must be 3"),
        (lambda: mcbf.sphere(1).placed(scale=0), "scale must be positive"),
        (lambda: mcbf.KeepIn(mcbf.sphere(1), radius=-1), "radius"),
        (lambda: mcbf.KeepIn(mcbf.sphere(1)).value([0, 0]), r"reads x\[2\]"),
        (lambda: mcbf.KeepIn(mcbf.sphere(1), path=lambda t: [0, 0, 0]).value([0, 0, 0]), "its path"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
