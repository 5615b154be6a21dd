"""How deep a point lies in a region: the eigenvalue that decides, or a bound on it that costs far less."""

import math

from filter.constraint import Array
from filter.solver.compiling.jit import kernel, view
from filter.solver.kernels.jacobi import decompose
from filter.solver.kernels.layout import Record
from filter.swarm.kernels.pairs import Vector


@kernel
def relative(motion: Array, x: float, y: float, z: float) -> Vector:
    return x - motion[0], y - motion[1], z - motion[2]


@view
def square(entries: Array, size: int) -> Array:
    return entries[: size * size].reshape(size, size)


@kernel
def combine(entries: Array, region: Record, constant: float, point: Vector) -> None:
    """entries = constant·pencil[0] + Σ pointᵢ pencil[1 + i]."""
    pencil = region.pencil
    for k in range(region.size if region.diagonal else region.size**2):
        varying = point[0] * pencil[1, k] + point[1] * pencil[2, k] + point[2] * pencil[3, k]
        entries[k] = constant * pencil[0, k] + varying


@kernel
def depth_at(spectrum: Record, region: Record, point: Vector) -> float:
    """λₚ(H) for a keep-out, λ₁(H) otherwise. It leaves H's `values`, and a dense one's `vectors`."""
    size, values = region.size, spectrum.values[:]
    combine(values if region.diagonal else spectrum.matrix[:], region, 1.0, point)
    if not region.diagonal:
        decompose(square(spectrum.matrix[:], size), values, square(spectrum.vectors[:], size))
    depth = values[0]
    for k in range(size):
        depth = max(depth, values[k]) if region.outside else min(depth, values[k])
    return depth


@kernel
def measured_depth(spectrum: Record, region: Record, drone: int, point: Vector) -> float:
    """As `depth_at`, and remembered for `least_depth`."""
    seen = region.seen[drone]
    seen[0], seen[1], seen[2] = point
    seen[3] = depth_at(spectrum, region, point)
    return seen[3]


@kernel
def least_depth(region: Record, drone: int, point: Vector) -> float:
    """No eigenvalue of a shape changes faster than the point moves. The 1e-6 m covers rounding."""
    seen = region.seen[drone]
    return (
        seen[3]
        - 1e-6
        - math.sqrt((point[0] - seen[0]) ** 2 + (point[1] - seen[1]) ** 2 + (point[2] - seen[2]) ** 2)
    )
