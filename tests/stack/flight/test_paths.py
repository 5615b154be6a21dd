import numpy as np
import pytest

from stack.config.references import Circle, Hold, Swing, Waypoints
from stack.flight.paths import Paths


def test_the_compiled_paths_are_the_references_in_any_order_of_time():
    start = np.array([1.0, -2, 0.5])
    specs = [
        Waypoints(points=[(0, 0), (1, 1, 1), (2, 0)], times=[1, 2, 4]),
        Hold(),
        Swing(to=(0, 1, 2), period=3),
        Circle(center=(0, 0), period=5, clockwise=True),
        Waypoints(points=[(3, 3)]),
    ]
    references = [spec.build(start) for spec in specs]
    paths = Paths([*references, references[2].displacement(start, 2, 2)])
    for clock in [0.0, 1.0, 2.0, 4.0, 1e4, *np.random.default_rng(0).uniform(-1, 6, 50)]:
        paths.move(clock)
        wanted = np.array([reference(clock) for reference in references])
        assert paths.array["value"][:5] == pytest.approx(wanted, abs=1e-11)
        assert paths.array["value"][5] == pytest.approx(
            (wanted[2] - np.outer([1, 0, 0], start)) * [1, 1, 0], abs=1e-11
        )
