"""Holds a flight's measurements against what its lab file claims."""

from collections.abc import Iterator

from stack.analysis.calibration.measure import Estimate, Measurements
from stack.config.lab import Lab

_SURE = 3.0  # standard errors
_TOLERATED = 1.3  # times the claim
_LAG_TOLERATED = 0.02  # s beyond radio.delay_spread: drones also differ in their tilt lag


def shortfalls(found: Measurements, lab: Lab) -> Iterator[str]:
    """Each way in which the flight was surely worse than the lab file says."""
    lag = lab.loop_lag
    claims: tuple[tuple[str, Estimate, float, float, float, str], ...] = (
        ("mocap's noise", found.noise, lab.mocap.noise, _TOLERATED * lab.mocap.noise, 1000, "mm"),
        ("the loop's lag", found.loop_lag, lag, lag + lab.radio.delay_spread + _LAG_TOLERATED, 1000, "ms"),
        (
            "the disturbance",
            found.disturbance,
            lab.vehicle.disturbance,
            _TOLERATED * lab.vehicle.disturbance,
            1,
            "m/s²",
        ),
    )
    for what, estimate, claimed, most, scale, unit in claims:
        if estimate.value - _SURE * estimate.error > most:
            yield f"{what} was {scale * estimate.value:.3g} {unit}, and the lab file claims {scale * claimed:.3g}"
