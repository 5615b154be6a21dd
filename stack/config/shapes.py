"""The shapes that a mission file can name. One given by two numbers, or without a height, is a prism."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from stack.config.references import MotionSpec, at_height
from stack.config.schema import Coordinate, Name, Point, Point3, Table

if TYPE_CHECKING:
    from filter import Spectrahedron

Size = Annotated[float, Field(ge=0.001, le=100)]
Sizes = Annotated[tuple[Size, ...], Field(min_length=2, max_length=3)]
Degrees = Annotated[float, Field(ge=-360, le=360)]
Matrix = Annotated[tuple[tuple[float, ...], ...], Field(min_length=1, max_length=16)]

_MOST_FACES = 32


def _without_yaw(motion: MotionSpec) -> MotionSpec:
    if motion.heading(np.zeros(3)):
        raise ValueError("a shape or a body does not turn as it moves, so its motion takes no yaw")
    return motion


Motion = Annotated[MotionSpec, AfterValidator(_without_yaw)]


class Shape(Table):
    """Scaled, rotated, then moved to `center`, from where `motion` carries it.

    With a `body` it goes where mocap sees that, and `center` and `motion` only say where a simulation puts the body.
    """

    center: Point = (0.0, 0.0)
    scale: Size | tuple[Size, Size, Size] = 1.0
    roll_deg: Degrees = 0.0
    pitch_deg: Degrees = 0.0
    yaw_deg: Degrees = 0.0
    motion: Motion | None = None
    body: Name | None = None
    offset: Point3 = (0.0, 0.0, 0.0)  # from the body to the shape's centre
    # What the body can do: those of a person who walks briskly.
    top_speed: float = Field(default=1.5, ge=0, le=10)  # m/s
    agility: float = Field(default=3.0, ge=0.01, le=20)  # m/s², as it starts, stops or turns

    def upright(self) -> "Spectrahedron":
        raise NotImplementedError

    def placed(self, height: float) -> "Spectrahedron":
        """The shape in the room at time 0."""
        from filter import rotation

        turn = rotation(*np.radians([self.yaw_deg, self.pitch_deg, self.roll_deg]))
        return self.upright().extruded(3).placed(at_height(self.center, height), turn, self.scale)


class Sphere(Shape):
    kind: Literal["sphere"]
    radius: Size

    def upright(self) -> "Spectrahedron":
        from filter import sphere

        return sphere(self.radius)


class Box(Shape):
    kind: Literal["box"]
    size: Sizes

    def upright(self) -> "Spectrahedron":
        from filter import box

        return box(self.size)


class Ellipsoid(Shape):
    kind: Literal["ellipsoid"]
    semi_axes: Sizes

    def upright(self) -> "Spectrahedron":
        from filter import ellipsoid

        return ellipsoid(self.semi_axes)


class Cylinder(Shape):
    kind: Literal["cylinder"]
    radius: Size
    height: Size | None = None

    def upright(self) -> "Spectrahedron":
        from filter import cylinder, sphere

        return cylinder(self.radius, self.height) if self.height else sphere(self.radius, dim=2)


class Cone(Shape):
    kind: Literal["cone"]
    radius: Size
    height: Size

    def upright(self) -> "Spectrahedron":
        from filter import cone

        return cone(self.radius, self.height)


class Elliptope(Shape):
    kind: Literal["elliptope"]

    def upright(self) -> "Spectrahedron":
        from filter import elliptope

        return elliptope()


class Polytope(Shape):
    """The convex hull of `vertices`, or the points with normals[k] · x ≤ offsets[k]."""

    kind: Literal["polytope"]
    vertices: tuple[Point, ...] = Field((), max_length=_MOST_FACES)
    normals: tuple[Point, ...] = Field((), max_length=_MOST_FACES)
    offsets: tuple[Coordinate, ...] = ()

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if bool(self.vertices) == bool(self.normals) or len(self.normals) != len(self.offsets):
            raise ValueError("give either vertices, or normals with one offset for each")
        if len({len(point) for point in self.vertices + self.normals}) > 1:
            raise ValueError("give every point two numbers, or every point three")
        return self

    def upright(self) -> "Spectrahedron":
        from filter import convex_hull, polytope

        return convex_hull(self.vertices) if self.vertices else polytope(self.normals, self.offsets)


class Affine(Shape):
    """The points with constant + x·x + y·y + z·z ⪰ 0."""

    kind: Literal["affine"]
    constant: Matrix
    x: Matrix | None = None
    y: Matrix | None = None
    z: Matrix | None = None

    @model_validator(mode="after")
    def _symmetric(self) -> Self:
        size = len(self.constant)
        for key in ("constant", "x", "y", "z"):
            matrix = getattr(self, key)
            if matrix is not None and (len(matrix) != size or matrix != tuple(zip(*matrix, strict=False))):
                raise ValueError(f"{key} must be a symmetric matrix of {size} rows")
        return self

    def upright(self) -> "Spectrahedron":
        from filter import Spectrahedron

        zero = np.zeros_like(self.constant)
        return Spectrahedron(self.constant, np.array([slope or zero for slope in (self.x, self.y, self.z)]))


ShapeSpec = Annotated[
    Sphere | Box | Ellipsoid | Cylinder | Cone | Elliptope | Polytope | Affine, Field(discriminator="kind")
]
