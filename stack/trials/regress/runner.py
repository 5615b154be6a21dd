"""Flies a suite's jobs on all cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

from stack.config.suite import load_suite
from stack.errors import InputError
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up
from stack.trials.drills import judge
from stack.trials.regress.baseline import compare, read_baseline, write_baseline
from stack.trials.regress.jobs import Job, jobs_of

Outcome = dict[str, Any]

_DASK_TIMEOUT = 10


def run_suite(
    name: str,
    baseline: Path | None,
    accept: bool,
    seeds: int | None,
    workers: int | None,
    scheduler: str | None,
) -> dict[str, Any]:
    suite, path = load_suite(name)
    if baseline and not accept and not baseline.exists():
        raise InputError(f"{baseline}: no such baseline; make it with --accept")
    baseline = baseline or path.with_suffix(".baseline.json")
    stored = {} if accept else read_baseline(baseline)
    jobs = jobs_of(suite, seeds)
    results = _on_cluster(jobs, scheduler) if scheduler else _on_cores(jobs, workers)
    console = Console(stderr=True)
    runs = []
    for run in track(
        results,
        "Flying",
        total=len(jobs),
        console=console,
        auto_refresh=False,
        disable=not console.is_terminal,
    ):
        runs.append(run)
        if not console.is_terminal and len(runs) % max(len(jobs) // 10, 1) == 0:
            print(f"{len(runs)} of {len(jobs)} flown", file=sys.stderr, flush=True)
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


def fly_job(job: Job) -> Outcome:
    run = {"case": job.case, "seed": job.setup.seed, "reproduce": job.reproduce}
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
    if job.max_tracking_rms and tracking and tracking > job.max_tracking_rms:
        failures.append(f"tracking error is {tracking:.3f} m RMS, over {job.max_tracking_rms:g}")
    return run | {"figures": figures, "failures": failures}


def _on_cores(jobs: list[Job], workers: int | None) -> Iterator[Outcome]:
    for job in {job.case: job for job in jobs}.values():
        warm_up(job.setup)
    workers = min(workers or os.cpu_count() or 1, len(jobs))
    if workers == 1:
        yield from map(fly_job, jobs)
        return
    # Forked workers share the kernels that are already loaded.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from pool.map(fly_job, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(jobs: list[Job], address: str) -> Iterator[Outcome]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its `dask` extra") from None
    try:
        client = Client(address, timeout=_DASK_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        for future in client.map(fly_job, jobs, pure=False):
            yield future.result()
