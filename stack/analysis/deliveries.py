"""How many setpoints reached each drone while it flew its mission, and how long they waited for the dongle."""

from typing import Any

import numpy as np

from stack.analysis.timing import Histogram
from stack.arrays import Records
from stack.config.setup import Setup


class Deliveries:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._first: dict[int, np.void] = {}
        self._last: dict[int, np.void] = {}
        self._samples = np.zeros(setup.count)
        self._waited = Histogram()

    def add(self, dongle: int, telemetry: Records) -> None:
        """One radio's records, from the mission."""
        if len(telemetry):
            members = list(self._setup.dongles[dongle])
            self._first.setdefault(dongle, telemetry[0])
            stamps = np.vstack([self._last.get(dongle, telemetry[0])["stamp"], telemetry["stamp"]])
            self._samples[members] += (np.diff(stamps[:, members], axis=0) != 0).sum(axis=0)
            self._last[dongle] = telemetry[-1]
            waited = telemetry["waited"][:, members]
            self._waited.add(waited[np.isfinite(waited)])

    def summary(self) -> dict[str, Any]:
        setpoints, samples = {}, {}
        for dongle, last in self._last.items():
            first = self._first[dongle]
            seconds = max(last["time"] - first["time"], 1e-3)
            for drone in self._setup.dongles[dongle]:
                name = self._setup.names[drone]
                setpoints[name] = round(
                    float((last["delivered"][drone] - first["delivered"][drone]) / seconds), 1
                )
                samples[name] = round(float(self._samples[drone] / seconds), 1)
        return {
            "rate_hz": self._setup.lab.radio.rate_hz,
            "setpoints_hz": setpoints,
            "telemetry_hz": samples,
            "wait_us": self._waited.summary(),
        }
