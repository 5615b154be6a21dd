import json

import numpy as np
import pytest
from scipy import signal

from stack.analysis.calibration.lab_file import _delay_changes, calibrate
from stack.analysis.calibration.measure import Estimate, Measurements
from stack.analysis.calibration.thrust_fit import fit_delay
from stack.analysis.report import compose
from stack.config.lab import Lab
from stack.config.loader import load
from stack.config.setup import Setup
from stack.errors import InputError
from stack.flight.response_fit import STEP, fit_response
from stack.runners.offline import simulate
from stack.runners.simulated import build_world
from tests.stack.flight_rig import mcbf
from tests.stack.lab_rig import LABS, LAYOUTS, in_lab

THREE = ["cf1", "cf2", "cf3"]
ROUGH = {"mocap": {"noise": 0.002, "delay": 0.055}, "vehicle": {"drag": 0.7, "disturbance": 1.2}}


def lab_file(folder, tracking):
    text = (
        (LABS / "single-marker.toml")
        .read_text()
        .replace("rate_hz = 100 }", 'rate_hz = 100, system = "qualisys" }')
    )
    path = folder / "lab.toml"
    path.write_text(
        text.replace("[[0.0, 0.0, 0.02]] }", f"{json.dumps(LAYOUTS[tracking])} }}  # weighed on Monday")
    )
    return path


def calibrated(folder, setup, tracking):
    assert simulate(setup, folder / "flight.mcap")["completed"]
    (folder / "fitted.toml").write_text(calibrate(folder / "flight.mcap", lab_file(folder, tracking)).text)
    return load(Lab, folder / "fitted.toml")


@pytest.mark.parametrize(("delay", "lag", "drag"), [(0.02, 0.1, 0.4), (0.11, 0.175, 0.9)])
def test_the_fit_recovers_a_plant_that_scipy_simulates(delay, lag, drag):
    t, omega = np.arange(0, 8, STEP), 1.3 / lag

    def lean(t):
        return np.column_stack([np.sin(3 * t) + np.sin(8 * t), np.cos(5 * t)])

    plant = (
        [0.8 * omega**2, 0.32 * omega**2],
        np.polymul([1, 1.3 * omega, omega**2], [1, drag, 0.4 * drag, 0]),
    )
    path = np.column_stack([signal.lsim(plant, axis, t)[1] for axis in lean(t - delay).T])
    fit = fit_response(path @ [[0, 1], [-1, 0]], lean(t), drag, np.arange(0.05, 0.25, 0.025))
    assert (fit.total, fit.tilt_lag) == pytest.approx((delay + lag, lag), abs=0.004) and fit.explained > 0.99


@pytest.mark.parametrize(
    ("tracking", "hidden"),
    [
        ("rigid", {"mocap": {"noise": 0.0015, "delay": 0.04}, "vehicle": {"tilt_lag": 0.14, "drag": 0.7}}),
        (
            "single-marker",
            {"mocap": {"noise": 0.0002, "delay": 0.025}, "vehicle": {"tilt_lag": 0.09, "drag": 0.55}},
        ),
        ("shared-layout", {"radio": {"delay": 0.06}, "vehicle": {"drag": 0.3}}),
    ],
)
def test_hidden_figures_are_found(tmp_path, tracking, hidden):
    setup = in_lab("calibration", tracking, "qualisys", seed=5, drones=THREE, hidden=hidden)
    fitted, drones, true = calibrated(tmp_path, setup, tracking), build_world(setup).drones, setup.actual
    lag = (drones["tilt_lag"] + drones["link_delay"]).mean() + true.mocap.delay + 0.5 / true.radio.rate_hz
    assert fitted.loop_lag == pytest.approx(lag, abs=0.01)
    assert fitted.vehicle.drag == pytest.approx(drones["drag"].mean(), rel=0.25)
    assert fitted.mocap.noise == pytest.approx(true.mocap.noise, rel=0.25)
    assert fitted.radio.delay_spread >= 0.015 and fitted.vehicle.disturbance >= 0.2
    assert "# weighed on Monday" in (tmp_path / "fitted.toml").read_text()


@pytest.mark.parametrize(("delay", "lag"), [(0.03, 0.17), (0.13, 0.07)])
def test_the_height_tells_a_delay_from_a_lag_of_the_same_sum(delay, lag):
    t, random = np.arange(0, 8, STEP), np.random.default_rng(0)

    def thrust(t):
        return np.sin(4 * t) + np.sin(11 * t) + np.sin(23 * t)

    height = signal.lsim(([1], np.polymul([lag, 1], [1, 0.5, 0])), thrust(t - delay), t)[1]
    level, noise = np.ones(len(t)), random.normal(0, 0.0005, len(t))
    assert fit_delay(height + noise, level, 9.81 + thrust(t), t > 0.5, 0.5).value == pytest.approx(
        delay, abs=0.006
    )
    assert np.isnan(fit_delay(noise, level, 9.81 + thrust(t), t > 0.5, 0.5).value)


@pytest.mark.parametrize(("plant", "stated"), [("firmware", 0.1), ("crazyflow", 0.1), ("firmware", 0.05)])
def test_a_quick_tilt_does_not_hide_a_delay(tmp_path, plant, stated):
    path = lab_file(tmp_path, "rigid")
    path.write_text(path.read_text().replace("rate_hz = 100,", f"rate_hz = 100, delay = {stated},"))
    delays = {"stated": {"mocap": {"delay": stated}}, "hidden": {"mocap": {"delay": 0.1}}}
    sets = [f'simulation.plant="{plant}"', "simulation.link_delay=[0.02, 0.03]"]
    simulate(
        in_lab("calibration", "rigid", "qualisys", sets=sets, drones=THREE, **delays), tmp_path / "f.mcap"
    )
    found = {change.key: change for change in calibrate(tmp_path / "f.mcap", path).changes}
    assert found["mocap.delay"].new + found["radio.delay"].new == pytest.approx(0.125, abs=0.015)
    changed = {key for key, change in found.items() if change.new != change.old}
    assert stated != 0.1 or changed <= {"vehicle.tilt_lag"}


def test_a_delay_that_was_not_measured_is_never_lowered():
    lab = in_lab("pads", "rigid", stated={"mocap": {"delay": 0.1}}).lab
    quick = Measurements(noise=Estimate(0.0005, 1e-5), loop_lag=Estimate(lab.loop_lag - 0.05, 0.002))
    mocap, radio = _delay_changes(quick, lab)
    assert (mocap.new, radio.new) == (0.1, lab.radio.delay) and "too little vertical motion" in mocap.remark


def test_a_rough_lab_is_warned_of_and_holds_its_limits_once_calibrated(tmp_path):
    fitted = calibrated(
        tmp_path, in_lab("calibration", "rigid", "qualisys", drones=THREE, hidden=ROUGH), "rigid"
    )
    report = compose(tmp_path / "flight.mcap")
    assert all(word in report.reasons[-1] for word in ("noise", "lag", "disturbance", "mcbf calibrate"))
    before = in_lab("swap", "rigid", "qualisys", seed=1, hidden=ROUGH)
    lab = fitted.model_copy(update={"drones": before.lab.drones})
    assert simulate(before)["broken_limits"]
    assert simulate(Setup(mission=before.mission, lab=lab, actual=before.actual, seed=1))["failures"] == []


def test_the_command_shows_its_figures_and_overwrites_nothing(tmp_path):
    simulate(in_lab("calibration", "single-marker", "qualisys", drones=THREE[:1]), tmp_path / "flight.mcap")
    assert compose(tmp_path / "flight.mcap").reasons == []
    words = ("calibrate", "flight.mcap", "--lab", lab_file(tmp_path, "single-marker"), "--out", "fitted.toml")
    done, again = mcbf(*words, cwd=tmp_path), mcbf(*words, cwd=tmp_path)
    assert done.returncode == 0 and all(word in done.stdout for word in ("vehicle.drag", "±", "margin"))
    assert (again.returncode, "already exists" in again.stderr) == (2, True)


def test_a_hover_or_another_labs_flight_is_refused(tmp_path):
    simulate(in_lab("pads", "rigid", drones=THREE[:1]), tmp_path / "flight.mcap")
    path = lab_file(tmp_path, "rigid")
    with pytest.raises(InputError, match="moved too little"):
        calibrate(tmp_path / "flight.mcap", path)
    path.write_text(path.read_text().replace('"cf1"', '"other"'))
    with pytest.raises(InputError, match="has no cf1"):
        calibrate(tmp_path / "flight.mcap", path)
