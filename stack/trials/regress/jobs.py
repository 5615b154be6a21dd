"""A suite, spelled out into one job per case and seed."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from stack.config.drill import Drill, bundled_drills, load_drill
from stack.config.setup import Setup, load_mission, rehearsal_setup
from stack.config.suite import ALL_DRILLS, Case, Suite
from stack.errors import InputError
from stack.trials.drills.refusal import refusal
from stack.trials.drills.runner import drill_setup


@dataclass(frozen=True)
class Job:
    case: str
    setup: Setup
    drill: Drill | None
    max_tracking_rms: float | None
    reproduce: str
    breaks_limits: bool = False
    max_impact: float | None = None


def jobs_of(suite: Suite, seeds: int | None, lab: Path | None = None) -> list[Job]:
    jobs = []
    for case in suite.cases:
        case_lab = Path(case.lab) if case.lab else lab
        for seed in range(seeds or case.seeds):
            jobs += _drill_jobs(case, seed, case_lab) if case.drill else [_mission_job(case, seed, case_lab)]
    return jobs


def _mission_job(case: Case, seed: int, lab: Path | None) -> Job:
    assert case.mission is not None
    setup = rehearsal_setup(load_mission(case.mission, case.set), lab, physics=case.physics, seed=seed)
    words = ["mcbf", "sim", case.mission, "--physics", case.physics, "--seed", str(seed)]
    words += ["--lab", str(lab)] * bool(lab)
    words += [word for override in case.set for word in ("--set", override)]
    return Job(
        case.label, setup, None, case.max_tracking_rms, shlex.join(words), case.breaks_limits, case.max_impact
    )


def _drill_jobs(case: Case, seed: int, lab: Path | None) -> list[Job]:
    jobs = []
    everything = case.drill == ALL_DRILLS
    for name in bundled_drills() if everything else [case.drill or ""]:
        drill = load_drill(name)
        words = ["mcbf", "drill", name, "--offline", "--seed", str(seed)]
        if lab and not drill.simulated_lab:
            drill, words = drill.model_copy(update={"simulated_lab": str(lab)}), [*words, "--lab", str(lab)]
        setup = drill_setup(drill, seed)
        if not (why := refusal(drill, setup, offline=True)):
            command = shlex.join(words)
            jobs.append(Job(f"drill {drill.name if everything else case.label}", setup, drill, None, command))
        elif not everything:
            raise InputError(f"drill {name} cannot be in a suite: {why}")
    return jobs
