"""Flies many offline flights on all cores, or on a Dask cluster, behind a progress bar."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from rich.console import Console
from rich.progress import track

from stack.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_DASK_TIMEOUT = 10


def fly_all(
    fly: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int | None, scheduler: str | None
) -> Iterator[Outcome]:
    """The outcomes, in the jobs' order. Load the kernels first, and forked workers share them."""
    outcomes = _on_cluster(fly, jobs, scheduler) if scheduler else _on_cores(fly, jobs, workers)
    console = Console(stderr=True)
    shown = track(
        outcomes,
        "Flying",
        total=len(jobs),
        console=console,
        auto_refresh=False,
        disable=not console.is_terminal,
    )
    for flown, outcome in enumerate(shown, 1):
        if not console.is_terminal and flown % max(len(jobs) // 10, 1) == 0:
            print(f"{flown} of {len(jobs)} flown", file=sys.stderr, flush=True)
        yield outcome


def _on_cores(fly: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int | None) -> Iterator[Outcome]:
    workers = min(workers or os.cpu_count() or 1, len(jobs))
    if workers == 1:
        yield from map(fly, jobs)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from pool.map(fly, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(fly: Callable[[Job], Outcome], jobs: Sequence[Job], address: str) -> Iterator[Outcome]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its `dask` extra") from None
    try:
        client = Client(address, timeout=_DASK_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        for future in client.map(fly, jobs, pure=False):
            yield future.result()
