"""Keep-outs, keep-ins and unions of keep-ins, for each drone that is near enough to be held back.

Every condition is: H's highest derivative + rate_gain·Ḣ + f(H) ⪰ 0, for a function f of H's eigenvalues.
"""

import math

from filter.conditions.class_k import CUBIC, TANH
from filter.conditions.law import EITHER, FACES, NESTED, WITH_GAP
from filter.solver.compiling.jit import kernel
from filter.solver.kernels.jacobi import decompose
from filter.solver.kernels.layout import MAX_ROWS, Box, Record
from filter.solver.kernels.problem import ACCEPTED, NOT_FINITE, add_lmi, add_rows
from filter.swarm.kernels.layout import LABELS
from filter.swarm.kernels.pairs import Vector
from filter.swarm.kernels.shapes import (
    combine,
    depth_at,
    least_depth,
    measured_depth,
    relative,
    square,
)

_ROUNDING = 1e-14  # of a shape's slopes, which are at most one


@kernel
def _alpha(region: Record, value: float) -> float:
    if region.form == CUBIC:
        return region.gain * value**3
    return region.gain * (math.tanh(value) if region.form == TANH else value)


@kernel
def _position(s: Record, region: Record, i: int) -> Vector:
    z = s.position[i, 2] if s.dim == 3 else s.height[i]
    return relative(region.motion[0], s.position[i, 0], s.position[i, 1], z)


@kernel
def _velocity(s: Record, region: Record, i: int) -> Vector:
    return relative(region.motion[1], s.drift[i, 0], s.drift[i, 1], s.drift[i, 2])


@kernel
def _push(s: Record, region: Record, i: int) -> Vector:
    """The derivatives' terms that no input makes are the shape's slopes along this."""
    (x, y, z), gain, coming = _velocity(s, region, i), region.rate_gain, region.motion[2]
    if not s.second_order:
        return x, y, z
    return gain * x - coming[0], gain * y - coming[1], gain * z - coming[2]


@kernel
def _relief(region: Record, value: float, depth: float, gap: float) -> float:
    """f at one eigenvalue. `gap` is how far a union's member lies under its best."""
    if region.rule == WITH_GAP:
        return _alpha(region, depth) + region.c_perp * abs(value - depth)
    return _alpha(region, value + gap) + region.c_perp * gap


@kernel
def _relieve_faces(s: Record, region: Record, i: int, inset: float) -> None:
    """Set the `bounds` as for a union of the faces' half-spaces."""
    values, best = s.spectrum.values, -math.inf
    combine(s.bounds[:], region, 0.0, _velocity(s, region, i))
    for k in range(region.size):
        s.bounds[k] = values[k] + min(s.bounds[k] / region.c1, 0.0)
        best = max(best, s.bounds[k])
    for k in range(region.size):
        s.bounds[k] = _relief(region, values[k] - inset, best, best - s.bounds[k])


@kernel
def _add_faces(box: Box, s: Record, region: Record, i: int, key: int) -> int:
    w, row = box[0], s.slopes[: s.dim].reshape(1, s.dim)
    for k in range(region.size):
        squared = 0.0
        for axis in range(s.dim):
            row[0, axis] = region.pencil[1 + axis, k]
            squared += row[0, axis] ** 2
        if not s.offset[k] > s.reach[i] * math.sqrt(squared):
            w.key_count = key + k
            status = add_rows(
                box, row, s.offset[k : k + 1], s.inputs[: s.dim], region.tier, LABELS + region.barrier
            )
            if status != ACCEPTED:
                return status
    return ACCEPTED


@kernel
def _add_matrix(box: Box, s: Record, region: Record, i: int, size: int, key: int) -> int:
    """`offset` and `slopes` hold a matrix inequality of this size."""
    w, spectrum = box[0], s.spectrum
    for k in range(size * size):
        spectrum.matrix[k] = s.offset[k]
    decompose(square(spectrum.matrix[:], size), spectrum.values[:], square(spectrum.vectors[:], size))
    if spectrum.values[0] > s.reach[i]:
        return ACCEPTED
    w.key_count, slopes = key, s.slopes[: s.dim * size * size].reshape(s.dim, size, size)
    status = add_lmi(
        box, square(s.offset[:], size), slopes, s.inputs[: s.dim], region.tier, LABELS + region.barrier
    )
    if status == ACCEPTED:
        w.block_key[w.block_count - 1] = key
    return status


@kernel
def _add_dense(box: Box, s: Record, region: Record, i: int, key: int) -> int:
    size = region.size
    offset, vectors = square(s.offset[:], size), square(s.spectrum.vectors[:], size)
    for a in range(size):
        for c in range(a + 1):
            for k in range(size):
                offset[a, c] += s.bounds[k] * vectors[k, a] * vectors[k, c]
            offset[c, a] = offset[a, c]
    for axis in range(s.dim):
        for k in range(size * size):
            s.slopes[axis * size * size + k] = region.pencil[1 + axis, k]
    return _add_matrix(box, s, region, i, size, key)


@kernel
def _add_nested(box: Box, s: Record, region: Record, i: int, key: int) -> int:
    """An inequality on the lowest j eigenvectors, for each j."""
    size, vectors = region.size, square(s.spectrum.vectors[:], region.size)
    for part in range(1 + s.dim):
        matrix = square(region.pencil[part] if part else s.offset[:], size)
        for a in range(size):
            for c in range(a + 1):
                total = 0.0
                for k in range(size * size):
                    total += vectors[a, k // size] * matrix[k // size, k % size] * vectors[c, k % size]
                s.turned[part, a * size + c] = s.turned[part, c * size + a] = total * (abs(total) > _ROUNDING)
    status = ACCEPTED
    for j in range(1, size + 1):
        for a in range(j):
            for c in range(j):
                s.offset[a * j + c] = s.turned[0, a * size + c] + (a == c) * s.bounds[j - 1]
                for axis in range(s.dim):
                    s.slopes[(axis * j + a) * j + c] = s.turned[1 + axis, a * size + c]
        status = status or _add_matrix(box, s, region, i, j, key + j - 1)
    return status


@kernel
def _add_region(box: Box, s: Record, region: Record, i: int, gap: float) -> int:
    """One drone's condition, unless no input within its reach can break it."""
    point, push = _position(s, region, i), _push(s, region, i)
    inset = s.padding[i] + s.wall_padding[i] + s.margin + region.padding
    hardest = s.reach[i] + math.sqrt(push[0] ** 2 + push[1] ** 2 + push[2] ** 2)
    if _alpha(region, least_depth(region, i, point) - inset + gap) > hardest:
        return ACCEPTED
    if not math.isfinite(point[0] + point[1] + point[2] + push[0] + push[1] + push[2]):
        return NOT_FINITE
    depth, values = measured_depth(s.spectrum, region, i, point) - inset, s.spectrum.values
    combine(s.offset[:], region, 0.0, push)
    for k in range(region.size):
        s.bounds[k] = _relief(region, values[k] - inset, depth, gap)
    if region.rule == FACES:
        _relieve_faces(s, region, i, inset)
    for axis in range(s.dim):
        s.inputs[axis] = i * s.dim + axis
    key = MAX_ROWS + (region.first_key * s.count + i * region.size) % (MAX_ROWS - region.size)
    if region.diagonal:
        for k in range(region.size):
            s.offset[k] += s.bounds[k]
        return _add_faces(box, s, region, i, key)
    return (
        _add_nested(box, s, region, i, key) if region.rule == NESTED else _add_dense(box, s, region, i, key)
    )


@kernel
def _rank_members(s: Record, members: Record, i: int) -> float:
    """Set each one's `depth`, and return the best. In order 2, the drone must also be slow enough to stay."""
    best = -math.inf
    for k in range(len(members)):
        region = members[k]
        x, y, z = _position(s, region, i)
        region.depth = depth_at(s.spectrum, region, (x, y, z))
        if s.second_order:
            (vx, vy, vz), lead = _velocity(s, region, i), 1.0 / region.c1
            region.depth = min(
                region.depth, depth_at(s.spectrum, region, (x + lead * vx, y + lead * vy, z + lead * vz))
            )
        best = max(best, region.depth)
    return best


@kernel
def add_regions(box: Box, s: Record, regions: Record) -> int:
    keys = box[0].key_count
    for first in range(len(regions)):
        head = regions[first]
        members, is_union = regions[first : first + head.members], head.rule == EITHER
        for i in range(s.count if head.members else 0):
            if s.controlled[i] and s.subject[head.barrier, i]:
                best = _rank_members(s, members, i) if is_union else 0.0
                for k in range(len(members)):
                    status = _add_region(box, s, members[k], i, best - members[k].depth)
                    if status != ACCEPTED:
                        return status
    box[0].key_count = keys
    return ACCEPTED
