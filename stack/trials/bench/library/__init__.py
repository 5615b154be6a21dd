"""A whole `SafetyFilter` call beside its peers, on the same states and in the same run."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from filter import compile_kernels
from stack.trials.bench.library import by_hand


def measure(ticks: int = 3000, say: Callable[[str], None] = print) -> list[dict[str, Any]]:
    compile_kernels()
    rows = by_hand.measure(ticks)
    if not all(map(find_spec, ("jax", "cbfpy", "elastiqp"))):
        say("The rows with autodiff are left out. For them, install this package with its `bench` extra.")
        return rows
    from stack.trials.bench.library import beside_cbfpy

    return rows + beside_cbfpy.measure(ticks)
