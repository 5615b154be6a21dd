from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sim import World
from sim.faults import KINDS, Fault, Frame, MocapFaults
from tests.sim.flying import run

ATTITUDES = Rotation.from_euler("ZYX", [(20, 2, 1), (-100, 8, -3), (170, 0, 0)], degrees=True)
MOCAP_KINDS = [name for name, kind in KINDS.items() if kind.layer == "mocap"]


def clean(tick):
    time = tick / 240
    position = np.array([(1, 2, 0.5), (-1, 0.5, 1), (0, -2, 1.5)]) + time
    return Frame(5000 + tick, 20 + time, time, 0.005, True, position, ATTITUDES.as_quat(), np.full(3, 2))


def stream(*faults, ticks=240):
    """The frames that get through, each with the tick at which it did."""
    injector = MocapFaults(faults, 3)
    return [(tick, f) for tick in range(ticks) for f in injector.apply([clean(tick)], tick / 240, tick / 240)]


def struck(kind, drones=(1,), value=None):
    return stream(Fault(kind, drones=drones, value=value), ticks=1)[0][1]


def same(a, b):
    arrays = all(np.array_equal(getattr(a, n), getattr(b, n)) for n in ("position", "quaternion", "status"))
    return arrays and all(getattr(a, n) == getattr(b, n) for n in ("number", "stamp", "arrival", "live"))


def matrix(frame):
    return Rotation.from_quat(frame.quaternion[1]).as_matrix()


@pytest.mark.parametrize("kind", MOCAP_KINDS)
def test_a_fault_acts_only_in_its_time_and_leaves_its_input_alone(kind):
    injector = MocapFaults([Fault(kind, 0.25, 0.25)], 3)
    untouched = []
    for tick in range(240):
        given = clean(tick)
        passed = injector.apply([given], tick / 240, tick / 240)
        assert same(given, clean(tick))
        untouched.append(len(passed) == 1 and same(passed[0], given))
    assert all(untouched[:60]) and not all(untouched[60:120])
    assert all(untouched[150:]) or kind in ("restart", "slow_rate")  # their numbering stays shifted


def test_only_faults_from_power_on_act_before_the_clock_starts():
    faults = [
        Fault("jump", drones=(0,)),
        Fault("jump", -np.inf, drones=(1,)),
        Fault("jump", -np.inf, 2, (2,)),
    ]
    for fault_time, expected in ((-1, [0, 0.5, 0.5]), (1, [0.5, 0.5, 0.5]), (2, [0.5, 0.5, 0])):
        (frame,) = MocapFaults(faults, 3).apply([clean(0)], 0, fault_time)
        assert (frame.position - clean(0).position)[:, 0].tolist() == expected


@pytest.mark.parametrize(("kind", "status"), [("occlude", 1), ("freeze", 2), ("occlude_tilted", 1)])
def test_a_lost_body_keeps_its_last_good_pose(kind, status):
    _, last = stream(Fault(kind, 0.5, drones=() if kind == "occlude_tilted" else (1,)))[-1]
    assert last.status.tolist() == [2, status, 2]
    assert np.array_equal(last.position[1], clean(119).position[1])
    assert np.array_equal(last.position[[0, 2]], clean(239).position[[0, 2]])


def test_flicker():
    frames = [frame for _, frame in stream(Fault("flicker", drones=(0,)))]
    assert [tick for tick, frame in enumerate(frames) if frame.status[0] == 1] == list(range(7, 240, 8))
    assert np.array_equal(frames[15].position[0], frames[14].position[0])


def test_poses_without_meaning():
    assert struck("vanish").status.tolist() == [2, 0, 2]
    assert np.isnan(struck("nan_pose").quaternion).all(axis=1).tolist() == [False, True, False]
    assert struck("zero_pose").position.any(axis=1).tolist() == [True, False, True]
    assert struck("nan_pose").status[1] == struck("zero_pose").status[1] == 2


@pytest.mark.parametrize(
    ("kind", "axis", "degrees"),
    [("flip", "x", 180), ("upside_down", "x", 180), ("yaw_jump", "z", 180), ("yaw_offset", "z", 90)],
)
def test_turned_bodies(kind, axis, degrees):
    expected = ATTITUDES[1] * Rotation.from_euler(axis, degrees, degrees=True)
    assert matrix(struck(kind)) == pytest.approx(expected.as_matrix())
    assert struck(kind).position[1, 2] == (0.015 if kind == "upside_down" else 1)


@pytest.mark.parametrize(
    ("kind", "value", "axes"),
    [
        ("wrong_up_axis", None, [(1, 0, 0), (0, 0, 1), (0, -1, 0)]),
        ("mirror", None, np.diag((1, -1, 1))),
        ("mirror", 0, np.diag((-1, 1, 1))),
    ],
)
def test_wrong_axes(kind, value, axes):
    frame, axes = struck(kind, value=value), np.array(axes)
    assert frame.position[1] == pytest.approx(axes @ clean(0).position[1])
    assert matrix(frame) == pytest.approx(axes @ ATTITUDES[1].as_matrix() @ axes.T)


def test_millimetres():
    assert struck("scale", ()).position == pytest.approx(1000 * clean(0).position)


@pytest.mark.parametrize(("drones", "order"), [((0, 2), [2, 1, 0]), ((1,), [0, 2, 1]), ((), [1, 2, 0])])
def test_swap(drones, order):
    assert np.array_equal(struck("swap", drones).position, clean(0).position[order])
    assert np.array_equal(struck("swap", drones).quaternion, clean(0).quaternion[order])


def test_late_frames_keep_their_stamps():
    for tick, frame in stream(Fault("delay", value=0.05)):
        assert frame.stamp == clean(tick - 12).stamp
        assert (frame.arrival, frame.latency) == pytest.approx((tick / 240, 0.055))


def test_a_backlog_arrives_at_once_and_whole():
    passed = stream(Fault("backlog", 0.5, 0.1))
    assert [frame.number for _, frame in passed] == list(range(5000, 5240))
    assert [tick for tick, _ in passed[120:145]] == [144] * 25
    assert passed[120][1].latency == pytest.approx(0.105)


def test_lost_frames_show_in_the_numbers_and_slow_cameras_do_not():
    def steps(kind):
        frames = [frame for _, frame in stream(Fault(kind, 0.1), ticks=480)[24:]]
        return set(np.diff([f.number for f in frames])), np.median(np.diff([f.stamp for f in frames]))

    assert steps("drop_frames")[0] == {1, 2}
    assert steps("gaps")[0] == {1, 16}
    assert steps("slow_rate") == ({1}, pytest.approx(1 / 60))
    assert stream(Fault("silence")) == []


def test_a_restart_counts_from_zero():
    passed = stream(Fault("restart", 0.25, value=0.5))
    assert [(tick, frame.number) for tick, frame in passed[59:62]] == [(59, 5059), (180, 0), (181, 1)]
    assert passed[61][1].stamp == pytest.approx(1 / 240)


@pytest.mark.parametrize("kind", KINDS)
def test_the_world_survives_every_fault_at_its_bounds(kind):
    for value in KINDS[kind].bounds if KINDS[kind].meaning else (None,):
        world = World([(0, 0, 1), (1, 0, 1)], 0, faults=[Fault(kind, 0.05, 0.2, value=value)])
        world.start_faults()
        run(world, 0.1, (0, 0, 0, 0))
        run(world, 0.3, (1, 1, 1, 50000))
        assert np.isfinite(world.position).all() and np.isfinite(world.quaternion).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "gremlin"}, "choose from occlude"),
        ({"kind": "jump", "start": -0.5}, "start"),
        ({"kind": "jump", "start": np.nan}, "start"),
        ({"kind": "jump", "duration": 0}, "duration"),
        ({"kind": "flip", "value": 1}, "takes no value"),
        ({"kind": "link_loss", "value": 50}, "probability.*from 0 to 1"),
        ({"kind": "flicker", "value": np.nan}, "from 1"),
        ({"kind": "jump", "drones": (1,)}, "from 0 to 0"),
        ({"kind": "push", "drones": (-1,)}, "from 0 to 0"),
    ],
)
def test_bad_faults_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        World([(0, 0, 0)], 0, faults=[Fault(**arguments)])


def test_the_manual_lists_every_kind():
    manual = (Path(__file__).parents[2] / "docs/simulator.md").read_text(encoding="utf-8")
    assert [name for name, kind in KINDS.items() if f"| `{name}` | {kind.description} |" not in manual] == []
