"""A mission's `[[barriers]]`. docs/barriers.md lists the keys."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from stack.config.plugins import PluginRef
from stack.config.schema import Gain, Name, Point, Table
from stack.config.shapes import ShapeSpec

_AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Declared(Table):
    """The keys of every barrier. A gain left out is the mission's."""

    name: Name
    drones: tuple[Name, ...] | None = Field(None, min_length=1)
    condition: Annotated[Literal["general", "smallest-eigenvalue", "nested"] | None, _AnyCase] = None
    class_k: Annotated[Literal["linear", "cubic", "tanh"] | None, _AnyCase] = None
    gain: Gain | None = None
    c1: Gain | None = None
    c2: Gain | None = None
    c_perp: float | None = Field(None, ge=0, le=100)
    keeps_moving: bool = False  # through holds and landings, as a person or a robot would

    @property
    def shapes(self) -> tuple[ShapeSpec, ...]:
        return getattr(self, "regions", None) or ((self.shape,) if hasattr(self, "shape") else ())

    @property
    def may_move(self) -> bool:
        return isinstance(self, Python) or any(shape.motion or shape.body for shape in self.shapes)


class KeepOut(Declared):
    kind: Literal["keep-out"]
    shape: ShapeSpec


class KeepIn(Declared):
    kind: Literal["keep-in"]
    shape: ShapeSpec


class AnyOf(Declared):
    kind: Literal["any-of"]
    regions: tuple[ShapeSpec, ...] = Field(min_length=1, max_length=16)

    @model_validator(mode="after")
    def _follows_no_body(self) -> Self:
        if any(region.body for region in self.regions):
            raise ValueError("regions: only a keep-out or a keep-in can follow a body")
        return self


class Localisation(Declared):
    kind: Literal["localisation"]
    beacons: tuple[Point, ...] = Field(min_length=2, max_length=32)
    epsilon: float = Field(gt=0, le=64)
    range_error: float = Field(0.0, ge=0, le=1)


class Python(Declared):
    kind: Literal["python"]
    function: PluginRef
    derivative: PluginRef | None = None
    scope: Annotated[Literal["drone", "swarm"], _AnyCase] = "drone"
    holds: Annotated[Literal["all", "any"], _AnyCase] = "all"
    mission_only: bool = False


BarrierSpec = Annotated[KeepOut | KeepIn | AnyOf | Localisation | Python, Field(discriminator="kind")]
