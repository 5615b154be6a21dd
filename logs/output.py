"""Files made from a log: each appears whole or not at all, and none replaces a log."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from logs.container import MAGIC
from logs.errors import LogError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    try:
        if path.exists() and not path.is_file():  # a pipe or a terminal; a folder fails here
            with path.open("wb") as file:
                yield file
            return
        _refuse_log(path)
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".mcbf-{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        cause = "part of its path is a file" if isinstance(error, FileExistsError) else error.strerror
        raise LogError(f"{path}: cannot write it: {cause or error}") from None


def _refuse_log(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(MAGIC)) == MAGIC:
                raise LogError(f"{path}: this is a log, and a log is never overwritten")
