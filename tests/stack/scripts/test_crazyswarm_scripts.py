"""Scripts in Crazyswarm's two dialects. The assertions inside each script are part of its test."""

import importlib.util

import numpy as np
import pytest

from stack.errors import InputError
from tests.stack.lab_rig import LABS
from tests.stack.scripts.rig import figure_eight, fly, passed, unharmed

BOTH = "import numpy as np\nswarm = Crazyswarm({})\nclock, allcfs = swarm.timeHelper, swarm.allcfs\n"
BOTH += "cf = allcfs.crazyflies[0]\n"
CS1 = "from pycrazyswarm import *\n" + BOTH.format("") + "where = cf.position\n"
CS2 = "from crazyflie_py import Crazyswarm\n" + BOTH.format("") + "where = lambda: np.array(cf.position)\n"
TWO = "crazyflies: [{id: 2, initialPosition: [1, 0, 0]}, {id: 1, initialPosition: [-1, 0.5, 0]}]"


def test_the_names_exist_only_under_mcbf_script():
    assert not importlib.util.find_spec("crazyflie_py") and not importlib.util.find_spec("pycrazyswarm")


@pytest.mark.parametrize("head", [CS1, CS2], ids=["1", "2"])
def test_planned_commands_keep_their_times_and_their_groups(tmp_path, head):
    header = ",".join(["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))])
    np.savetxt(tmp_path / "eight.csv", figure_eight(12), delimiter=",", header=header, comments="")
    source = """
        from crazyflie_py.uav_trajectory import Trajectory
        eight, home = Trajectory(), cf.initialPosition + [0, 0, 1]
        eight.loadcsv("eight.csv")
        cf.uploadTrajectory(trajectoryId=3, pieceOffset=0, trajectory=eight)
        cf.setGroupMask(0b101)
        allcfs.takeoff(targetHeight=1.0, duration=2.0, groupMask=2)
        clock.sleep(1)
        assert where()[2] < 0.05
        allcfs.takeoff(targetHeight=1.0, duration=2.0, groupMask=4)
        clock.sleep(2.3)
        assert abs(where() - home).max() < 0.06
        allcfs.goTo([1.2, 0, 0.2], 0, 2.0, groupMask=1)
        clock.sleep(2.3)
        assert abs(where() - home - [1.2, 0, 0.2]).max() < 0.06
        cf.startTrajectory(3)
        clock.sleep(4)
        assert abs(where() - home - [1.2, 0, 0.2] - eight.eval(4).pos).max() < 0.08
        swarm.input.waitUntilButtonPressed()
        allcfs.land(targetHeight=0.04, duration=2.5)
        clock.sleep(3.5)
        assert where()[2] < 0.05
    """
    flight = passed(fly(tmp_path, source, head=head, drones=None))
    assert not flight["truth"]["motors_on"][:, 1:].any()


def test_streamed_positions_lift_and_land_a_drone(tmp_path):
    source = """
        for z in [*np.arange(0, 1, 0.05), *[1] * 20]:
            cf.cmdPosition(cf.initialPosition + [0, 0, z], yaw=1.0)
            clock.sleepForRate(10)
        assert abs(where()[2] - 1) < 0.05 and abs(cf.yaw() - 1) < 0.05
        cf.cmdFullState(cf.initialPosition, np.zeros(3), np.zeros(3), 0, np.zeros(3))
        clock.sleep(3)
        assert where()[2] < 0.05
    """
    passed(fly(tmp_path, source, head=CS1, drones="1"))


@pytest.mark.parametrize(
    ("command", "velocity", "turn"),
    [
        ("cmdVelocityWorld([0.3, 0, 0.1], yawRate=30)", [0.3, 0, 0.1], 30),
        ("cmdHover(0.3, 0.1, 0.0, 1.0)", [-0.1, 0.3, 0], 0),
        # 3° for 1 s, less the lag: forward is +y, and right is +x.
        ("cmdVel(0, 3, 0, HOVER)", [0, 0.44, 0], 0),
        ("cmdVel(3, 0, 0, 1.03 * HOVER)", [0.45, 0, 0.25], 0),
        ("cmdVel(0, 0, -20, HOVER)", [0, 0, 0], -20),
    ],
)
def test_streams_have_crazyswarms_units_and_signs(tmp_path, command, velocity, turn):
    source = f"""
        HOVER = 65535 * 9.81 / cf._facts["full_thrust"][0]
        cf.goTo([0, 0, 1], np.pi / 2, 3)
        clock.sleep(4)
        for _ in range(50):
            cf.{command}
            clock.sleepForRate(50)
        assert abs(cf.velocity() - {velocity}).max() < 0.1, cf.velocity()
        assert abs(np.degrees(cf.yaw()) - 90 - {turn}) < 5, cf.yaw()
        cf.cmdStop()
        clock.sleep(1)
    """
    passed(fly(tmp_path, source, head=CS1, drones="1"))


def test_a_scripts_own_yaml_chooses_the_drones(tmp_path):
    head = "from pycrazyswarm import *\n" + BOTH.format(repr(TWO))
    source = "assert [cf.id for cf in allcfs.crazyflies] == [2, 1]\n"
    passed(fly(tmp_path, source + "assert list(cf.initialPosition) == [1, 0, 0]", head=head, drones=None))
    in_lab = passed(fly(tmp_path, source, head=head, drones=None, lab=LABS / "single-marker.toml"))
    assert list(in_lab.summary["touchdown"]) == ["cf2", "cf1"]
    with pytest.raises(InputError, match="flies the ids 77"):
        fly(tmp_path, "", head=head.replace("id: 2", "id: 77"), drones=None, lab=LABS / "single-marker.toml")


def test_lights_are_set_and_a_controller_is_not(tmp_path):
    source = """
        import pytest
        cf.setLEDColor(1, 0.5, 0)
        assert cf.getParam("ring/solidGreen") == 127
        with pytest.warns(UserWarning, match="was not set"):
            cf.setParam("stabilizer/controller", 2)
        assert cf.getParam("stabilizer/controller") == 1
    """
    passed(fly(tmp_path, source, head=CS1))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("allcfs.create_subscription()", "CrazyflieServer.create_subscription"),
        ("cf.rpy()", "Crazyflie.rpy"),
        ("import pycrazyswarm.cfsim.cffirmware as firm; firm.planner()", "cffirmware.planner"),
    ],
)
def test_an_unsupported_call_is_named_and_the_swarm_lands(tmp_path, call, name):
    summary = fly(tmp_path, f"allcfs.takeoff(1, 1)\nclock.sleep(1)\n{call}", head=CS2).summary
    assert unharmed(summary) and f"{name} is not supported" in summary["failures"][0]
