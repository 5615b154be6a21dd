"""A block's share of the Hessian, tr(Fₖ left Fₗ right): by pairs of edges, or much faster if `right` has rank one."""

from filter.constraint import Array
from filter.solver.compiling.jit import kernel, unsigned, variable
from filter.solver.kernels.dense import add_chosen_rows, add_scaled, clear, dot
from filter.solver.kernels.lanes import LANES, column, load, multiply, spread, store, subtract
from filter.solver.kernels.layout import CHUNK, GROUND, Record
from filter.solver.kernels.operators import across, add_row


@kernel
def _edge_columns(w: Record, columns: Array, matrix: Array, first: int, count: int) -> None:
    """columns[:, f] = matrix·b for each edge first + f. The last line, which GROUND indexes, is zero."""
    for i in range(len(matrix)):
        for f in range(count):
            columns[i, f] = across(w, first + f, matrix[i])
    clear(columns[GROUND], count)


@kernel
def _input_range(w: Record, first: int, stop: int) -> tuple[int, int]:
    low, high = w.inputs, 0
    for k in range(w.edges.start[first], w.edges.start[stop]):
        low, high = min(low, variable(w.edges.index[k])), max(high, variable(w.edges.index[k]) + 1)
    return low & -LANES, high


@kernel
def _add_chunk(w: Record, b: int, first: int, count: int, weight: float) -> None:
    """Add the curvature between a chunk of edges and all edges up to it."""
    edges, vector = w.edges, w.vector[:]
    low, high = _input_range(w, w.first_edge[b], first + count)
    for k in range(low, high):
        clear(w.mixed[k], count)
    for e in range(w.first_edge[b], first + count):
        i, j = w.head[e], w.tail[e]
        for f in range(0, count, LANES):
            left = subtract(load(w.left[i], f), load(w.left[j], f))
            store(vector, f, multiply(left, subtract(load(w.right[i], f), load(w.right[j], f))))
        share = weight if e < first else 0.5 * weight  # pairs within the chunk are met twice
        for k in range(edges.start[e], edges.start[e + 1]):
            add_scaled(w.mixed[edges.index[k]], share * edges.value[k], vector, count)
    for f in range(count):
        for k in range(high - low):
            vector[k] = w.mixed[low + k, f]
        store(vector, high - low, spread(0.0))
        for k in range(edges.start[first + f], edges.start[first + f + 1]):
            add_scaled(w.hessian[edges.index[k]][low:], edges.value[k], vector, high - low)


@kernel
def add_curvature(w: Record, b: int, left: Array, right: Array, weight: float) -> None:
    """Hessianₖₗ += weight·tr(Fₖ left Fₗ right), which for two edges is (bₑᵀ left b_f)(bₑᵀ right b_f).

    It adds a matrix that gives this together with its transpose, so `fold_hessian` must follow.
    """
    size, slack_line = len(left), w.hessian[w.inputs + b]
    for first in range(w.first_edge[b], w.first_edge[b + 1], CHUNK):
        count = min(CHUNK, w.first_edge[b + 1] - first)
        _edge_columns(w, w.left[:], left, first, count)
        _edge_columns(w, w.right[:], right, first, count)
        _add_chunk(w, b, first, count, weight)
        for f in range(count):
            with_slack = 0.0
            for i in range(size):
                with_slack += w.left[i, f] * w.right[i, f]
            add_row(slack_line, weight * with_slack, w.edges, first + f)
    for i in range(size):
        slack_line[w.inputs + b] += 0.5 * weight * dot(left[i], right[i], size)


@kernel
def fold_hessian(w: Record) -> None:
    """Add its transpose to the upper triangle."""
    for i in range(w.variables):
        for j in range(i, w.variables):
            w.hessian[i, j] += w.hessian[j, i]


@kernel
def _push(w: Record, k: int, line: int, value: float) -> None:
    """Add to one entry of the sparse vector Fₖ·mode."""
    k, line = unsigned(k), unsigned(line)
    place = w.push_place[k, line]
    if place == 0:
        place = w.push_place[k, line] = w.push_count[k] = w.push_count[k] + 1
        w.push_line[k, unsigned(place - 1)], w.push[k, unsigned(place - 1)] = line, value
    else:
        w.push[k, unsigned(place - 1)] += value


@kernel
def add_mode_curvature(w: Record, b: int, inverse: Array, mode: Array, weight: float) -> None:
    """Hessianₖₗ += weight·(Fₖ mode)ᵀ inverse (Fₗ mode). A drone's input reaches only its neighbours' lines."""
    edges, size, slack = w.edges, len(inverse), w.inputs + b
    for e in range(w.first_edge[b], w.first_edge[b + 1]):
        stretch = across(w, e, mode)
        for k in range(edges.start[e], edges.start[e + 1]):
            _push(w, variable(edges.index[k]), variable(w.head[e]), stretch * edges.value[k])
            if w.tail[e] != GROUND:
                _push(w, variable(edges.index[k]), variable(w.tail[e]), -stretch * edges.value[k])
    low, high = _input_range(w, w.first_edge[b], w.first_edge[b + 1])
    for first in range(low, high, LANES):
        for lane in range(LANES):
            k, response = first + lane, w.lane_responses[lane]
            clear(response, size)
            if k < high:
                add_chosen_rows(
                    response, w.push[k], w.push_line[k][: w.push_count[k]], inverse, variable(0), size
                )
                w.hessian[k, slack] += weight * dot(response, mode, size)
        for i in range(size):
            store(w.responses[i], first, multiply(spread(weight), column(w.lane_responses[:], i)))
    for k in range(low, high):
        lines = w.push_line[k][: w.push_count[k]]
        add_chosen_rows(w.hessian[k], w.push[k], lines, w.responses[:], k, high)
        for t in range(len(lines)):
            w.push_place[k, lines[t]] = 0
        w.push_count[k] = 0
    for i in range(size):
        w.hessian[slack, slack] += weight * mode[i] * dot(inverse[i], mode, size)
