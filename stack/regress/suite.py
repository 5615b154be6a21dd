"""The suite file, spelled out into one job per case and seed."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stack.config.loader import bundled_names, bundled_or_beside, load, locate
from stack.config.schema import Name, Table, refuse_repeats
from stack.config.setup import MissionRef, Setup, load_mission, make_setup
from stack.drills.runner import drill_setup, refusal
from stack.drills.spec import BUNDLED, Drill, load_drill
from stack.errors import InputError

SUITES = Path(__file__).parent / "suites"
ALL_DRILLS = "all"

DrillRef = Annotated[str, AfterValidator(bundled_or_beside(BUNDLED, ALL_DRILLS))]


class Case(Table):
    name: Name | None = None
    mission: MissionRef | None = None
    drill: DrillRef | None = None
    physics: Literal["quadrotor", "ideal"] = "quadrotor"
    set: tuple[str, ...] = ()
    seeds: int = Field(default=1, ge=1, le=100_000)
    max_tracking_rms: float | None = Field(
        default=None, gt=0
    )  # m: the priority drone's, or the worst without one

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if (self.mission is None) == (self.drill is None):
            raise ValueError("a case needs either `mission` or `drill`")
        if self.drill and self.model_fields_set & {"physics", "set", "max_tracking_rms"}:
            raise ValueError("physics, set and max_tracking_rms go with `mission`; a drill states its own")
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


@dataclass(frozen=True)
class Job:
    case: str
    setup: Setup
    drill: Drill | None
    max_tracking_rms: float | None
    reproduce: str


def load_suite(name: str) -> tuple[Suite, Path]:
    path = locate(name, SUITES, "suite")
    return load(Suite, path), path


def jobs_of(suite: Suite, seeds: int | None) -> list[Job]:
    jobs = []
    for case in suite.cases:
        for seed in range(seeds or case.seeds):
            jobs += _drill_jobs(case, seed) if case.drill else [_mission_job(case, seed)]
    return jobs


def _mission_job(case: Case, seed: int) -> Job:
    assert case.mission is not None
    setup = make_setup(load_mission(case.mission, case.set), physics=case.physics, seed=seed)
    words = ["mcbf", "sim", case.mission, "--physics", case.physics, "--seed", str(seed)]
    words += [word for override in case.set for word in ("--set", override)]
    return Job(case.label, setup, None, case.max_tracking_rms, shlex.join(words))


def _drill_jobs(case: Case, seed: int) -> list[Job]:
    jobs = []
    everything = case.drill == ALL_DRILLS
    for name in bundled_names(BUNDLED) if everything else [case.drill or ""]:
        drill = load_drill(name)
        setup = drill_setup(drill, seed)
        if not (why := refusal(drill, setup, offline=True)):
            command = shlex.join(["mcbf", "drill", name, "--offline", "--seed", str(seed)])
            jobs.append(Job(f"drill {drill.name if everything else case.label}", setup, drill, None, command))
        elif not everything:
            raise InputError(f"drill {name} cannot be in a suite: {why}")
    return jobs
