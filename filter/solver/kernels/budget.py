"""What each piece of a solve costs, worked out from the problem's size so that a replay pauses where the flight did.

The unit is a microsecond on the machine of docs/benchmarks.md, where the weights were fitted to timed pieces.
"""

from filter.solver.compiling.jit import kernel
from filter.solver.kernels.layout import Record


@kernel
def affords(w: Record, cost: float) -> bool:
    """Pay for a piece, if it fits into this call. The first always does, so that every call gets somewhere."""
    if w.spent > 0.0 and w.spent + cost > w.budget:
        return False
    w.spent += cost
    return True


@kernel
def factor_cost(w: Record) -> float:
    return 1.2e-5 * w.variables**3 + 1.5e-3 * w.variables**2


@kernel
def pivot_cost(w: Record) -> float:
    """One change of the working set."""
    return 0.2 + 6e-4 * w.variables**2 + 2e-3 * w.rows.end


@kernel
def newton_cost(w: Record) -> float:
    """One step without its pivots. A block whose modes are not known yet pays for finding them afterwards."""
    cost = 1.0 + factor_cost(w) + 5e-3 * w.rows.end
    for b in range(w.block_count):
        size, modes = w.first_line[b + 1] - w.first_line[b], w.mode_count[b]
        entries = w.edges.start[w.first_edge[b + 1]] - w.edges.start[w.first_edge[b]]
        cost += 1.0 + 5e-5 * size**3 + modes * (0.02 * entries + 5e-3 * size**2) + 1.5e-3 * modes**2 * entries
    return cost


@kernel
def path_cost(w: Record) -> float:
    """One interior-point step."""
    cost = 1.0 + 1.2e-5 * w.variables**3 + 3e-3 * w.variables**2 + 0.03 * w.rows.end
    for b in range(w.block_count):
        size, edges = w.first_line[b + 1] - w.first_line[b], w.first_edge[b + 1] - w.first_edge[b]
        cost += 2.0 + 8e-4 * size**3 + 0.03 * size**2 + 1e-3 * edges**2
    return cost
