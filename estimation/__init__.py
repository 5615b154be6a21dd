"""Motion capture: clients (`client`, `vendor`), their frames (`frames`) and the state estimator (`tracker`).

Import from those modules. Importing the package loads neither sockets nor Numba.
"""

__all__ = ["client", "frames", "tracker", "vendor"]
