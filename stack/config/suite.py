"""The suite file: missions and drills to fly over seeds, and how far their figures may move."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stack.config.drill import DRILLS
from stack.config.loader import bundled_or_beside, load, locate
from stack.config.schema import Name, Table, beside_file, refuse_repeats
from stack.config.setup import MissionRef

SUITES = Path(__file__).parent / "suites"
ALL_DRILLS = "all"

DrillRef = Annotated[str, AfterValidator(bundled_or_beside(DRILLS, ALL_DRILLS))]


class Case(Table):
    name: Name | None = None
    mission: MissionRef | None = None
    drill: DrillRef | None = None
    lab: Annotated[str, AfterValidator(lambda name, info: str(beside_file(name, info)))] | None = (
        None  # simulated
    )
    physics: Literal["quadrotor", "ideal"] = "quadrotor"
    set: tuple[str, ...] = ()
    seeds: int = Field(default=1, ge=1, le=100_000)
    max_tracking_rms: float | None = Field(default=None, gt=0)  # m: the priority drone's, else the worst
    max_impact: float | None = Field(default=None, gt=0)  # m/s at touchdown
    breaks_limits: bool = False  # a comparison: it fails only if every seed holds its limits

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if (self.mission is None) == (self.drill is None):
            raise ValueError("a case needs either `mission` or `drill`")
        if self.drill and (misplaced := self.model_fields_set - {"name", "mission", "drill", "seeds", "lab"}):
            raise ValueError(f"{' and '.join(sorted(misplaced))} go with `mission`; a drill states its own")
        return self

    @property
    def label(self) -> str:
        return self.name or Path(self.mission or self.drill or "").stem


class Tolerances(Table):
    """How far each figure may move from the baseline, either way."""

    min_lambda2: float = Field(default=0.003, ge=0)
    min_distance: float = Field(default=0.005, ge=0)
    min_barrier: float = Field(default=0.01, ge=0)
    tracking_rms: float = Field(default=0.01, ge=0)
    command_step: float = Field(default=0.02, ge=0)
    fallbacks: float = Field(default=2, ge=0)
    reaction_s: float = Field(default=0.1, ge=0)


class Suite(Table):
    version: Literal[1]
    tolerances: Tolerances = Tolerances()
    cases: tuple[Case, ...] = Field(min_length=1, max_length=1000)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        refuse_repeats("name", [("drill " if case.drill else "") + case.label for case in self.cases])
        return self


def load_suite(name: str) -> tuple[Suite, Path]:
    path = locate(name, SUITES, "suite")
    return load(Suite, path), path
