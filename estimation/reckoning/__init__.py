"""Dead reckoning: each drone's estimate while mocap cannot see it."""

from estimation.reckoning.reckoner import Reckoner

__all__ = ["Reckoner"]
