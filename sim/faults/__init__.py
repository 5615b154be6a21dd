"""Faults to inject, and the mocap frames that many of them act on. Needs NumPy only."""

from sim.faults.frame import ABSENT, TRACKED, UNTRACKED, Frame
from sim.faults.kinds import KINDS, Fault, Kind
from sim.faults.mocap import MocapFaults

__all__ = ["ABSENT", "KINDS", "TRACKED", "UNTRACKED", "Fault", "Frame", "Kind", "MocapFaults"]
