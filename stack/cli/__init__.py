"""The `mcbf` command. Commands import what they need when they run, so that `--help` answers at once."""

import os
import sys

__all__ = ["main"]


def main() -> None:
    # BLAS threads only add jitter to small matrices, and do not survive a fork. This must precede NumPy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")

    from stack.cli.app import app
    from stack.errors import InputError

    try:
        app(prog_name="mcbf")
    except InputError as error:
        print(f"mcbf: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(
            f"mcbf: {error.filename or 'input or output failed'}: {error.strerror or error}", file=sys.stderr
        )
        sys.exit(2)
