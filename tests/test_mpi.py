"""Real ranks under mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from .backends import PROJECT, need


def mpiexec(ranks, *arguments, launcher=None, path=()):
    """With the environment's own mpiexec, unless `launcher` is given. `path` is added to Python's."""
    need("mpi4py")
    need("pyamg")
    program = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if program is None and not os.environ.get("AAA_REQUIRE_ALL"):
        pytest.skip("no mpiexec")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (PROJECT, *path))),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [*(launcher or [program]), "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]
    done = subprocess.run(command, cwd=PROJECT, env=environment, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_one_rank_answer(ranks):
    assert mpiexec(ranks, "tests/mpi_checks.py").count("rank passed") == ranks


@pytest.mark.parametrize("script", ["bratu_mpi", "rows_mpi"])
def test_example(script):
    peaks = {mpiexec(ranks, f"examples/{script}.py", "30").split("max u = ")[1][:7] for ranks in (1, 2)}
    assert len(peaks) == 1
