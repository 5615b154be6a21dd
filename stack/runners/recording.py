"""Where a flight's log goes, and what it says about itself."""

import re
import tempfile
import time
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from logs import LogWriter
from stack.config.setup import Setup
from stack.errors import InputError
from stack.messages.topics import topics_for
from stack.messages.vocabulary import Phase


def new_log_path(folder: Path, setup: Setup, label: str = "") -> Path:
    """An unused name in `folder`, which is created and shown to be writable."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(4096))
            probe.flush()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write a log there ({error.strerror}); choose another --out"
        ) from None
    now = time.time()
    stamp = time.strftime("%Y%m%d-%H%M%S", time.localtime(now)) + f".{int(now % 1 * 1000):03d}"
    return folder / f"{stamp}-{re.sub(r'[^A-Za-z0-9_-]+', '_', label or setup.mission.name)}.mcap"


def config_of(setup: Setup, runner: str, epoch: float = 0.0) -> dict[str, Any]:
    return {
        "setup": setup.model_dump(mode="json"),
        "names": list(setup.names),
        "runner": runner,
        "phases": {str(phase.value): phase.label for phase in Phase},
        "epoch": epoch,
        "release": _release(),
    }


@cache
def _release() -> str:
    return version("mcbf-swarm")


def open_log(path: Path, setup: Setup, runner: str, epoch: float = 0.0) -> LogWriter:
    dtypes = {name: topic.record.dtype(setup.count) for name, topic in topics_for(len(setup.dongles)).items()}
    return LogWriter(path, dtypes, config_of(setup, runner, epoch))
