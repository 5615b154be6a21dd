"""Barriers as a mission file declares them."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from filter import Route, SwarmFilter, SwarmLimits
from stack.config.barriers import BarrierSpec
from stack.flight.barrier_clocks import Clock
from stack.flight.barriers import factory
from stack.flight.barriers.factory import BarrierSetting
from stack.flight.barriers.guards import Guards, shapes_of
from stack.flight.barriers.shapes import Solids
from stack.flight.vehicle import MOTION

SPEC = TypeAdapter(BarrierSpec)
PLANAR = BarrierSetting(("a", "b"), dim=2, height=0.5, radius=0.25, margin=0.03, order=2, gain=3, c1=3, c2=6)
BOTH = np.ones(2, bool)
PILLAR = {"kind": "cylinder", "radius": 0.3, "height": 2, "center": [1, 0, 1]}
SWING = {"kind": "swing", "to": [-1, 0], "period": 8}
PLUGINS = """
import numpy as np
def fence(position, time): return 100 * (1 - 0.1 * time - position[0])
def fence_slope(position, time): return -100 * np.eye(len(position))[0]
def outside_square(position, time): return np.r_[position[:2] - [1.5, 0.5], [0.5, -0.5] - position[:2]]
def tether(positions, time): return 4 - np.sum((positions[0] - positions[1]) ** 2)
def tether_slope(positions, time): return -2 * (positions - positions[::-1])
def lopsided(position, time): return [[1, position[0]], [0, 1]]
def one_argument(position): return 1.0
def nan_later(position, time): return np.nan if time > 1 else 1.0
def raises_later(position, time): return 1.0 if time < 1 else [][0]
def only_far_away(position, time): return np.sqrt(position[0] - 50)
"""


@pytest.fixture
def build(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)

    def build(setting=PLANAR, **keys):
        spec = SPEC.validate_python({"name": "it"} | keys, context={"folder": tmp_path})
        return factory.build(
            SPEC.validate_python(json.loads(json.dumps(spec.model_dump(mode="json")))), setting
        )

    return build


def value(barrier, *positions, time=0.0, flying=BOTH):
    return barrier.values(np.array([positions], float), np.array([time]), np.array([flying]))[0]


def guarded(barrier, setting):
    """step(position, nominal, velocity, time, clock_rate), through the filter stage's own guards."""
    limits = SwarmLimits(radius=0.01, order=setting.order, margin=setting.margin, max_speed=50)
    swarm, motions = SwarmFilter(2, setting.dim, limits, barriers=shapes_of([barrier])), np.zeros(2, MOTION)
    swarm.max_accel = swarm.max_climb_accel = swarm.max_sink_accel = 50
    guards, dim = Guards([barrier], setting.height, motions, swarm), setting.dim

    def step(position, nominal, velocity, time=0.0, clock_rate=1.0):
        motions["position"], motions["velocity"][:, :dim] = position, velocity
        extra = guards.constraints((Clock(time, clock_rate), Clock(0.0)), None)
        assert not guards.error
        return swarm.step(motions["position"][:, :dim], nominal, velocity, extra=extra)

    step.swarm = swarm
    return step


def push(barrier, setting, seconds=2.5, dt=0.01):
    """Drone b hovers while drone a is pushed along x. The barrier's value over time."""
    position = np.array(
        [[0, 0.1, 0.55], [0, -0.2, 0.55]] if setting.dim == 3 else [[0, 0.1, 0.5], [0, -0.2, 0.5]]
    )
    x, velocity = position[:, : setting.dim], np.zeros((2, setting.dim))
    wish = np.zeros_like(velocity)
    wish[0, 0] = 1.5
    step, times, track = guarded(barrier, setting), np.arange(0, seconds, dt), []
    for time in times:
        track.append(position.copy())
        nominal = wish if setting.order == 1 else 5 * (wish - velocity)
        result = step(position, nominal, velocity, time)
        assert result.ok
        assert result.route <= Route.COMPILED
        u = result.u.reshape(x.shape)
        x += dt * u if setting.order == 1 else dt * velocity + dt**2 / 2 * u
        velocity = u if setting.order == 1 else velocity + dt * u
    return barrier.values(np.array(track), times, np.ones((len(times), 2), bool))


SHAPES = [
    PILLAR,
    {"kind": "cylinder", "radius": 0.2, "center": [1.2, 0], "motion": SWING},
    {"kind": "sphere", "radius": 0.4, "center": [1, 0, 0.7]},
    {"kind": "box", "size": [0.5, 1], "center": [1, 0], "yaw_deg": 20},
    {"kind": "ellipsoid", "semi_axes": [0.3, 0.5, 0.4], "center": [1, 0], "pitch_deg": 20},
    {"kind": "cone", "radius": 0.5, "height": 1.5, "center": [1, 0, 0.75]},
    {"kind": "elliptope", "scale": [0.3, 0.4, 0.5], "center": [1.2, 0]},
    {"kind": "polytope", "vertices": [[1, -1], [1, 1], [2, 0]]},
    {"kind": "affine", "constant": [[-1, 0], [0, 1]], "x": [[1, 0], [0, 0]], "y": [[0, 1], [1, 0]]},
]
OTHERS = [
    {"kind": "keep-in", "shape": {"kind": "cylinder", "radius": 1, "height": 1}},
    {"kind": "keep-in", "shape": {"kind": "polytope", "normals": [[2, 1]], "offsets": [2]}},
    {"kind": "any-of", "regions": [{"kind": "box", "size": [1.6, 1.2]}, PILLAR | {"radius": 0.9}]},
    {"kind": "python", "function": "mine.py:outside_square", "holds": "any"},
]


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("keys", [*({"kind": "keep-out", "shape": shape} for shape in SHAPES), *OTHERS])
def test_a_drone_is_stopped_at_the_margin(build, keys, dim, order):
    setting = replace(PLANAR, dim=dim, order=order)
    assert 0.025 < push(build(setting, **keys), setting).min() < 0.12


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("keys", "margin"),
    [
        ({"function": "mine.py:fence"}, 3.0),
        ({"function": "mine.py:fence", "derivative": "mine.py:fence_slope"}, 3.0),
        ({"function": "mine.py:tether", "scope": "swarm"}, 0.233),
        ({"function": "mine.py:tether", "scope": "swarm", "derivative": "mine.py:tether_slope"}, 0.233),
    ],
)
def test_the_margin_is_in_metres_whatever_the_units_of_h(build, keys, margin, order):
    setting = replace(PLANAR, order=order)
    assert push(build(setting, kind="python", **keys), setting, 4.0)[-1] == pytest.approx(margin, rel=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"class_k": "tanh"},
        {"class_k": "Cubic", "gain": 20},
        {"condition": "nested"},
        {"condition": "smallest-eigenvalue"},
    ],
)
def test_localisation_holds_under_each_condition(build, keys):
    setting = replace(PLANAR, order=1)
    barrier = build(
        setting, kind="localisation", beacons=[[-1, 1, 1], [-1, -1], [0.2, 1]], epsilon=1.0, **keys
    )
    assert 0 < push(barrier, setting).min() < 0.25


def test_values_are_metres_for_the_worst_flying_drone(build):
    near, far = [1, 0.75, 0.5], [1, 0, 2.6]
    barrier = build(kind="keep-out", shape=PILLAR)
    assert not barrier.mission_only
    assert value(barrier, near, far) == pytest.approx(0.2)
    assert value(barrier, near, far, flying=[False, True]) == pytest.approx(0.35)
    assert value(barrier, near, far, flying=[False, False]) == np.inf
    assert value(barrier, near, [np.nan] * 3) == -np.inf
    assert value(build(kind="keep-out", shape=PILLAR, drones=["b"]), near, far) == pytest.approx(0.35)
    moving = build(kind="keep-out", shape=PILLAR | {"motion": SWING})
    assert value(moving, [-1, 0.1, 0.5], far, time=4) == pytest.approx(-0.45)


def test_only_steered_drones_are_constrained(build):
    position, velocity, only_b = (
        np.array([[0.0, 0], [0, 1]]),
        np.array([[0, -0.5], [0, 0]]),
        np.array([False, True]),
    )
    tether = build(
        replace(PLANAR, order=1, margin=0), kind="python", function="mine.py:tether", scope="swarm"
    )
    (row,) = tether.constraints(position, velocity, 0, only_b)
    assert (row.inputs.tolist(), row.A[0], row.b) == (
        [2, 3],
        pytest.approx([0, -2]),
        pytest.approx([3 * 3 - 1]),
    )
    assert tether.constraints(position, velocity, 0, ~BOTH) == []


STILL = np.zeros((2, 2))


def test_a_frozen_clock_stops_the_obstacle(build):
    state = [[-0.2, 0, 0.5], [2, 1, 0.5]], [[5, 0], [0, 0]], STILL
    moving = guarded(build(kind="keep-out", shape=PILLAR | {"motion": SWING}), PLANAR)
    parked = guarded(build(kind="keep-out", shape=PILLAR | {"center": [0.5, 0, 1]}), PLANAR)(*state).u
    assert parked[0] == pytest.approx([18 * 0.12, 0], abs=1e-5)
    assert moving(*state, 4 / 3, 0.0).u == pytest.approx(parked, abs=1e-5)
    assert moving(*state, 4 / 3).u[0, 0] < 0


@pytest.mark.parametrize(
    ("top", "height", "held"), [(0.2, 0.5, False), (0.3, 0.5, True), (0.2, 0.2, True), (0.3, 0.9, False)]
)
def test_a_planar_mission_minds_what_its_drones_could_touch(build, top, height, held):
    low = build(kind="keep-out", shape={"kind": "box", "size": [1, 1, 2 * top], "center": [2, 0, 0]})
    result = guarded(low, PLANAR)([[1.2, 0, height], [0, 1, 0.5]], [[3, 0], [0, 0]], STILL)
    assert ("it" in result.active) == held


def test_a_shape_holds_only_its_own_drones_and_a_keep_in_only_linked_ones(build):
    state = [[0.4, 0.1, 0.5], [0.4, -0.1, 0.5]], [[5, 0], [5, 0]], STILL
    assert (
        guarded(build(kind="keep-out", shape=PILLAR, drones=["b"]), PLANAR)(*state).u[:, 0] < 4
    ).tolist() == [False, True]
    step = guarded(build(kind="keep-in", shape={"kind": "box", "size": [1.4, 2]}), PLANAR)
    step.swarm.linked[1] = False
    assert (step(*state).u[:, 0] < 4).tolist() == [True, False]


def test_the_compiled_solids_agree_with_the_scorer(build):
    barriers = [
        build(kind="keep-out", shape=shape, drones=["b"] if k == 2 else None)
        for k, shape in enumerate(SHAPES[:7])
    ]
    solids, random = Solids(barriers, 2), np.random.default_rng(0)
    for clock in (0.0, 3.0, 3.1):
        points = np.cumsum(random.normal(0, 0.1, (2000, 3)), axis=0) % 3 - [0.5, 1.5, 0]
        drones, need = random.integers(2, size=2000), random.uniform(-0.2, 0.3, 2000)
        points[7] = np.nan
        each = [(b.clearance(points, clock) >= need) | ~np.isin(drones, b.drones) for b in barriers]
        clear = solids.clear(points, drones, need, solids.places((Clock(clock), Clock(0.0))))
        assert 0.1 < clear.mean() < 0.9 and (clear == np.all(each, axis=0)).all()


def test_outlines_follow_the_shape(build):
    (ring,) = build(kind="keep-out", shape=PILLAR | {"motion": SWING}).outline(4.0)
    assert np.hypot(ring[:, 0] + 1, ring[:, 1]) == pytest.approx(0.3, abs=1e-3)
    assert np.ptp(ring, axis=0) == pytest.approx([0.6, 0.6], abs=0.01)
    (square,) = build(kind="keep-in", shape={"kind": "box", "size": [2, 1]}).outline(0.0)
    assert {(1, 0.5), (-1, 0.5), (1, -0.5), (-1, -0.5)} <= set(map(tuple, square.round(3)))
    cone = {"kind": "cone", "radius": 1, "height": 1, "center": [0, 0, 0.5]}
    for dim, radius in ((2, 0.5), (3, 1.0)):
        (line,) = build(replace(PLANAR, dim=dim), kind="keep-out", shape=cone).outline(0.0)
        assert np.hypot(*line.T) == pytest.approx(radius, abs=1e-3)


@pytest.mark.parametrize("function", ["nan_later", "raises_later"])
def test_a_barrier_that_fails_in_flight_is_named_and_scores_as_broken(build, function):
    barrier = build(kind="python", function=f"mine.py:{function}")
    with pytest.raises(ValueError, match="barrier 'it'"):
        barrier.constraints(np.zeros((2, 2)), np.zeros((2, 2)), 2.0, BOTH)
    assert barrier.values(np.zeros((2, 2, 3)), np.array([0.0, 2]), np.ones((2, 2), bool)).tolist() == [
        1,
        -np.inf,
    ]


def test_a_barrier_need_not_be_defined_everywhere(build):
    assert value(build(kind="python", function="mine.py:only_far_away"), [54, 0, 0], [59, 0, 0]) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drones": ["c"]}, "'c' is not in the mission"),
        ({"drones": ["a", "a"]}, "twice"),
        ({"class_k": "cubic"}, "class_k does not apply with filter.order = 2"),
        ({"kind": "keep-in", "c_perp": 1}, "c_perp applies only"),
        ({"kind": "keep-in", "shape": PILLAR | {"height": 1.2}}, "does not fit"),
        ({"shape": {"kind": "polytope", "normals": [[0, 0, 1]], "offsets": [1]}}, "fills the whole plane"),
        ({"shape": {"kind": "polytope", "vertices": [[0, 0], [1, 1]]}}, "enclose nothing"),
        ({"shape": {"kind": "affine", "constant": [[1]]}}, "slopes not all zero"),
        ({"kind": "localisation", "beacons": [[0, 0], [1, 0]], "epsilon": 2}, "under 2"),
        ({"kind": "python", "function": "mine.py:lopsided"}, "not symmetric"),
        ({"kind": "python", "function": "mine.py:one_argument"}, "TypeError"),
        (
            {"kind": "python", "function": "mine.py:fence", "derivative": "mine.py:tether_slope"},
            "differences give",
        ),
    ],
)
def test_what_cannot_be_flown_is_refused_by_name(build, keys, message):
    keys = {"kind": "keep-out"} | keys
    with pytest.raises(ValueError, match=f"barrier 'it': .*{message}"):
        build(**({"shape": PILLAR} if keys["kind"].startswith("keep") else {}) | keys)


def test_reading_a_declaration_does_not_import_the_solver():
    check = "import sys, stack.config.barriers; sys.exit('filter' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
