"""Real unlabelled markers of flying Crazyflies, through the mocap stage. The references were fitted offline."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.tracker import Doubt
from stack.config.casting import cast
from stack.config.lab import Lab
from stack.config.setup import Setup, load_mission
from stack.flight.mocap_stage import MocapStage
from stack.messages.topics import Plan, Telemetry
from stack.messages.vocabulary import Mode, Phase

START = 100.0  # s on our clock, at which a recording begins
LINK_DELAY = 0.02
CONFIRMING_FRAMES = 3  # for which a drone that is back in sight is not yet believed


def recording(data, name):
    file = dict(np.load(data / "clouds" / f"{name}.npz"))
    if "cloud" in file:
        one = {"ref": file["pos"][:, None], "on": file["on"][:, None], "clouds": list(file["cloud"])}
        return SimpleNamespace(**file | one, layouts=[file["layout"]], samples=[file["tel"]])
    drones = range(len(file["pads"]))
    return SimpleNamespace(
        **file,
        clouds=np.split(file["points"], np.cumsum(file["count"], dtype=int)[:-1]),
        layouts=[file[f"layout{k}"] for k in drones],
        samples=[file[f"tel{k}"] for k in drones],
    )


def setup_of(flight):
    drones = [
        {"name": f"cf{k}", "virtual": True, "pad": pad[:2].tolist(), "markers": layout.tolist()}
        for k, (pad, layout) in enumerate(zip(flight.ref[0], flight.layouts, strict=True))
    ]
    room = {"low": [-5, -5, 0], "high": [5, 5, 3]}
    lab = Lab(version=1, mocap={"host": "127.0.0.1", "rate_hz": 100}, room=room, drones=drones)
    mission, lab = cast(load_mission("pads"), lab, "lab.toml")
    return Setup(mission=mission, lab=lab)


def tracked(flight):
    """The state of every drone, and its pose as found, after each frame."""
    count = len(flight.layouts)
    stage, plan, telemetry = MocapStage(setup_of(flight)), Plan(count), Telemetry(count)
    plan.ground[:] = flight.ref[0, :, 2]
    nothing = {"status": 0, "position": np.nan, "quaternion": np.nan}
    states, poses = [], []
    for number, (time, cloud, on) in enumerate(zip(flight.t, flight.clouds, flight.on, strict=True)):
        now = START + time
        plan.seq, plan.armed = plan.seq + 1, int(on.any())
        plan.phase = Phase.MISSION if plan.armed else Phase.PREFLIGHT
        plan.mode[:], telemetry.motors_on[:] = np.where(on, Mode.TRACK, Mode.OFF), on
        for k, samples in enumerate(flight.samples):
            if heard := np.searchsorted(samples[:, 0], time - LINK_DELAY):
                sample = samples[heard - 1].astype(float)
                telemetry.stamp[k], telemetry.acc[k] = START + sample[0], sample[1:4]
                telemetry.attitude[k], telemetry.climb_rate[k] = sample[4:7], sample[7]
                telemetry.heard_at[k] = telemetry.acknowledged_at[k] = START + sample[0] + LINK_DELAY
        frame = SimpleNamespace(
            number=number, stamp=time, arrival=now, latency=0.005, live=True, markers=cloud, **nothing
        )
        assert stage.absorb(stage.capture(frame, 0, plan, now))
        states.append(stage.step(now, stage.frame.seq, plan, telemetry).drones.copy())
        poses.append(stage.frame.drones.copy())
    return np.array(states), np.array(poses)


def assert_followed(flight, states, hidden=False):
    """Every drone is tracked in every frame, except where `hidden`, which is (frames, drones), excuses it."""
    error = np.linalg.norm(states["position"] - flight.ref, axis=2)
    assert flight.on.mean() > 0.8 and np.ptp(flight.ref, axis=0).max(axis=1).min() > 0.5  # they do fly
    assert set(states["doubt"].ravel()) <= {Doubt.NONE, Doubt.UNTRACKED}
    assert not np.where(hidden, 0, states["age"]).any() and not states["flips"].any()
    assert np.sqrt(np.mean(error**2, axis=0)).max() < 0.003 and error.max() < 0.03


def test_a_layout_and_a_single_marker_are_followed(data):
    flight = recording(data, "cloud_2d_5m1")
    assert_followed(flight, tracked(flight)[0])


def test_of_four_drones_one_is_unseen_only_while_it_shows_two_of_its_three_markers(data):
    flight = recording(data, "cloud_4d_9m7")
    near = [
        np.linalg.norm(cloud - ref[0], axis=1) < 0.08
        for cloud, ref in zip(flight.clouds, flight.ref, strict=True)
    ]
    short = np.array([points.sum() < 3 for points in near])
    hidden = np.zeros(flight.on.shape, bool)
    hidden[:, 0] = np.convolve(short, np.ones(CONFIRMING_FRAMES + 1))[: len(short)] > 0
    assert short.sum() == 31
    assert_followed(flight, tracked(flight)[0], hidden)


def test_a_square_of_markers_keeps_its_attitude(data):
    flight = recording(data, "imu_flight_01")
    states, poses = tracked(flight)
    assert_followed(flight, states)
    found = poses["status"] == 2
    turn = Rotation.from_quat(poses["quaternion"][found]) * Rotation.from_quat(flight.quat[found[:, 0]]).inv()
    assert np.degrees(turn.magnitude()).max() < 3


def test_one_marker_of_the_square_is_enough(data):
    """The marker is 3.5 cm beside the centre, and the tilt comes from a real accelerometer and gyroscope."""
    flight = recording(data, "imu_flight_01")
    front = flight.pos + Rotation.from_quat(flight.quat).apply(flight.layout[1])
    nearest = np.linalg.norm(flight.cloud - front[:, None], axis=2).argmin(axis=1)
    flight.clouds = [cloud[[k]] for cloud, k in zip(flight.cloud, nearest, strict=True)]
    flight.layouts = [flight.layout[[1]]]
    flight.ref = np.c_[front[:, :2], flight.pos[:, 2]][:, None]  # a sideways offset stays in the position
    assert_followed(flight, tracked(flight)[0])
