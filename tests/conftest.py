import os
import tempfile
from pathlib import Path

import pytest

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Otherwise a test's route would depend on whether the cache was filled yet."""
    from filter import compile_kernels

    compile_kernels()


@pytest.fixture(scope="session")
def data():
    """The folder of outside data: real captures, flights and the paper authors' numbers."""
    folder = os.environ.get("MCBF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MCBF_TEST_DATA to the folder of outside test data")
    return Path(folder)


@pytest.fixture(autouse=True)
def runtime_dir(monkeypatch):
    """Each test sees only its own running stacks. The path is short because it holds a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="mcbf-") as folder:
        monkeypatch.setenv("MCBF_RUNTIME_DIR", folder)
        yield Path(folder)
