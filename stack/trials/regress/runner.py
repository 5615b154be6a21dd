"""Flies a suite's jobs on all cores, or on a Dask cluster."""

from pathlib import Path
from typing import Any

from stack.analysis.score import under_own_limits
from stack.config.suite import load_suite
from stack.errors import InputError
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up
from stack.trials.drills.judge import judge
from stack.trials.pool import fly_all
from stack.trials.regress.baseline import compare, read_baseline, write_baseline
from stack.trials.regress.jobs import Job, jobs_of

Outcome = dict[str, Any]


def run_suite(
    name: str,
    baseline: Path | None,
    accept: bool,
    seeds: int | None,
    workers: int | None,
    scheduler: str | None,
    lab: Path | None = None,
) -> dict[str, Any]:
    suite, path = load_suite(name)
    if baseline and not accept and not baseline.exists():
        raise InputError(f"{baseline}: no such baseline; make it with --accept")
    baseline = baseline or (
        lab.with_suffix(f".{path.stem}.baseline.json") if lab else path.with_suffix(".baseline.json")
    )
    stored = {} if accept else read_baseline(baseline)
    jobs = jobs_of(suite, seeds, lab)
    for job in () if scheduler else {job.case: job for job in jobs}.values():
        warm_up(job.setup)
    runs = list(fly_all(fly_job, jobs, workers, scheduler))
    _judge_comparisons(jobs, runs)
    if not accept:
        note = f"{compare(runs, stored, suite.tolerances)} of {len(runs)} runs have a baseline in {baseline}."
    elif any(run["failures"] for run in runs):
        note = "The baseline is left as it was: a run that breaks its limits cannot be accepted."
    else:
        write_baseline(baseline, runs)
        note = f"Accepted as {baseline}."
    return {
        "ok": not any(run["failures"] for run in runs),
        "suite": path.stem,
        "baseline_note": note,
        "runs": runs,
    }


def _judge_comparisons(jobs: list[Job], runs: list[Outcome]) -> None:
    """A case that is there to show a limit breaking fails if none of its runs breaks one."""
    for case in {job.case for job in jobs if job.breaks_limits}:
        group = [run for run in runs if run["case"] == case]
        if not any(run.get("broke_limits") for run in group):
            group[0]["failures"].append("it is expected to break a limit, and none of its runs did")


def fly_job(job: Job) -> Outcome:
    run: Outcome = {"case": job.case, "seed": job.setup.seed, "reproduce": job.reproduce}
    try:
        summary = simulate(job.setup)
    except InputError as error:
        return run | {"figures": {}, "failures": [str(error)]}
    if job.drill:
        result = judge(job.drill, job.setup, summary)
        return run | {
            "figures": {"reaction_s": result["reaction_s"]},
            "failures": list(result["notes"].values()),
        }
    errors = list(summary["tracking_rms"].values()) or [None] * job.setup.count
    priority = job.setup.priority
    tracking = errors[priority] if priority >= 0 or errors[0] is None else max(errors)
    figures = {key: summary[key] for key in ("min_lambda2", "min_distance", "fallbacks")} | {
        "min_barrier": min((v for v in summary["barriers"].values() if v is not None), default=None),
        "tracking_rms": tracking,
        "command_step": summary["command_step"]["rms"],
    }
    failures = summary["failures"]
    if job.breaks_limits:
        broken = summary["broken_limits"] + summary["whole_flight"]["broken_limits"]
        failures = [failure for failure in failures if failure not in broken]
        run["broke_limits"] = bool(broken) or under_own_limits(summary)
    if job.max_tracking_rms and tracking and tracking > job.max_tracking_rms:
        failures.append(f"tracking error is {tracking:.3f} m RMS, over {job.max_tracking_rms:g}")
    impact = run["impact_speed"] = max(
        (end["impact_speed"] for end in summary["touchdown"].values()), default=0.0
    )
    if job.max_impact and impact > job.max_impact:
        failures.append(f"a drone touched down at {impact:.2f} m/s, over {job.max_impact:g}")
    return run | {"figures": figures, "failures": failures}
