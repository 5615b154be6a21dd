"""Common spectrahedra, centred on the origin with their axis along z. Move them with `placed`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.spectrahedron import Spectrahedron
from filter.conditions.class_k import require_positive
from filter.constraint import Array


def rotation(yaw: float = 0.0, pitch: float = 0.0, roll: float = 0.0) -> Array:
    """(3, 3): roll about x, then pitch about y, then yaw about z, in radians. In 2-D, take [:2, :2]."""
    total = np.eye(3)
    for angle, i, j in ((yaw, 0, 1), (pitch, 2, 0), (roll, 1, 2)):
        turn = np.eye(3)
        turn[i, i] = turn[j, j] = math.cos(angle)
        turn[j, i], turn[i, j] = math.sin(angle), -math.sin(angle)
        total = total @ turn
    return total


def polytope(normals: ArrayLike, offsets: ArrayLike) -> Spectrahedron:
    """The points with normals[k] · y ≤ offsets[k]."""
    faces, limits = np.asarray(normals, float), np.asarray(offsets, float)
    if faces.ndim != 2 or limits.shape != faces.shape[:1]:
        raise ValueError(f"a polytope needs shapes (k, dim) and (k,), not {faces.shape} and {limits.shape}")
    if not faces.any(axis=1).all():
        raise ValueError("a polytope's normals must not be zero")
    return Spectrahedron(np.diag(limits), -faces.T[:, :, None] * np.eye(len(faces)))


def convex_hull(vertices: ArrayLike) -> Spectrahedron:
    """The smallest polytope that holds `vertices` (k, dim)."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        faces = ConvexHull(np.asarray(vertices, float)).equations
    except QhullError:
        raise ValueError("the vertices enclose nothing: they lie on one line or in one plane") from None
    faces = np.unique(faces.round(10), axis=0)  # Qhull cuts flat faces into triangles
    return polytope(faces[:, :-1], -faces[:, -1])


def box(size: ArrayLike) -> Spectrahedron:
    """`size` holds the full length of each side."""
    half = _lengths("size", size) / 2
    return polytope(np.vstack([np.eye(len(half)), -np.eye(len(half))]), np.tile(half, 2))


def ellipsoid(semi_axes: ArrayLike) -> Spectrahedron:
    """[[diag(aᵢ²/s), y], [yᵀ, s]] ⪰ 0, where s is the shortest semi-axis; along it, depth is the distance."""
    axes = _lengths("semi_axes", semi_axes)
    dim, index = len(axes), np.arange(len(axes))
    slopes = np.zeros((dim, dim + 1, dim + 1))
    slopes[index, index, dim] = slopes[index, dim, index] = 1.0
    return Spectrahedron.prescaled(np.diag([*axes**2 / axes.min(), axes.min()]), slopes)


def sphere(radius: float, dim: int = 3) -> Spectrahedron:
    """The Schur-complement form [[R·I, y], [yᵀ, R]] ⪰ 0. Its depth is R − ‖y‖."""
    require_positive(radius=radius, dim=dim)
    return ellipsoid(np.full(dim, radius))


def cylinder(radius: float, height: float) -> Spectrahedron:
    """x² + y² ≤ radius² and |z| ≤ height / 2."""
    require_positive(radius=radius, height=height)
    return _round([radius, radius, height / 2, height / 2], [0, 0, -1, 1], 1.0)


def cone(radius: float, height: float) -> Spectrahedron:
    """A base of `radius` at z = −height / 2, and the apex at z = height / 2."""
    require_positive(radius=radius, height=height)
    slant = math.hypot(radius, height)
    cos, sin = height / slant, radius / slant
    return _round([sin * height / 2, sin * height / 2, height / 2], [-sin, -sin, 1], cos)


def elliptope() -> Spectrahedron:
    """[[1, x, y], [x, 1, z], [y, z, 1]] ⪰ 0: a puffed tetrahedron inside the cube [−1, 1]³."""
    slopes = np.zeros((3, 3, 3))
    for axis, (row, column) in enumerate(((0, 1), (0, 2), (1, 2))):
        slopes[axis, row, column] = slopes[axis, column, row] = 1.0
    steepest = 2 / math.sqrt(3)  # along (1, 1, 1)
    return Spectrahedron.prescaled(np.eye(3) / steepest, slopes / steepest)


def _round(constant: list[float], along_z: list[float], radial: float) -> Spectrahedron:
    """A diagonal matrix plus radial · [[−x, y], [y, x]] in its corner: eigenvalues ±radial·‖(x, y)‖."""
    slopes = np.zeros((3, len(constant), len(constant)))
    slopes[:2, :2, :2] = radial * np.array([[[-1, 0], [0, 1]], [[0, 1], [1, 0]]])
    slopes[2] = np.diag(along_z)
    return Spectrahedron.prescaled(np.diag(np.array(constant, float)), slopes)


def _lengths(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values, float)
    if array.ndim != 1 or not array.size or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be a list of positive lengths, not {values!r}")
    return array
