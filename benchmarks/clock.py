"""`solve` on sparse matrices, beside the fastest of SciPy's and of PETSc's Krylov methods for each."""

import argparse
import functools
import glob
import json
import math
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse.linalg as sla

import aaa_array

from . import problems
from .measure import DEADLINE, SLACK
from .peers import NO_LIMIT, RTOL
from .report import geometric_mean, hardware, publish, table

OURS = {"aaa": {}, "one thread": {"OMP_NUM_THREADS": "1"}, "portable": {"AAA_ARRAY_PORTABLE": "1"}}
_LARGE = 50_000  # a peer has the whole DEADLINE from this n on, and its share of it below


class Timing(NamedTuple):
    seconds: float
    name: str = "fails"


class _TooSlow(Exception):
    pass


def _repeats(b: Any) -> int:
    return 5 if b.size < _LARGE else 2


def _time_limit(b: Any) -> float:
    return 1 + DEADLINE * min(1, b.size / _LARGE)


def seconds(solver: Callable[..., Any], a: Any, b: Any, limit: float) -> float:
    """The best of a few runs; inf for a wrong answer, or if `solver(watch)` calls that after the limit."""
    best = math.inf
    time.sleep(0.15)  # the BLAS threads of the solver before stop spinning
    for _ in range(_repeats(b)):
        began = time.perf_counter()

        def watch(_: Any, deadline: float = began + limit) -> None:
            if time.perf_counter() > deadline:
                raise _TooSlow

        try:
            x = solver(watch)
        except _TooSlow:
            continue
        spent = time.perf_counter() - began
        if not np.linalg.norm(a @ x - b) <= SLACK * RTOL * np.linalg.norm(b):
            return math.inf
        best = min(best, spent)
    return best


def ours(a: Any, b: Any, environment: dict[str, str]) -> float:
    with mock.patch.dict(os.environ, environment):
        return seconds(lambda watch: aaa_array.solve(a, b, rtol=RTOL).x, a, b, math.inf)


def fastest_scipy(a: Any, b: Any) -> Timing:
    """gmres is left out, since lgmres and gcrotmk beat it. minres's own test is looser."""
    best = Timing(math.inf)
    for name in ["cg", "minres"] * problems.is_symmetric(a) + ["bicgstab", "gcrotmk", "lgmres"]:
        run = functools.partial(
            getattr(sla, name), a, b, maxiter=NO_LIMIT, rtol=RTOL / 100 ** (name == "minres")
        )
        spent = seconds(
            lambda watch, run=run: run(callback=watch)[0], a, b, min(best.seconds, _time_limit(b))
        )
        best = Timing(spent, name) if spent < best.seconds else best
    return best


@functools.cache
def find_petsc() -> tuple[str, dict[str, str]] | None:
    """An interpreter that has petsc4py, and its environment. The default is that of Debian's package."""
    python = os.environ.get("PETSC_PYTHON", "/usr/bin/python3")
    installs = sorted(glob.glob("/usr/lib/petscdir/*/*-real")) if "PETSC_PYTHON" not in os.environ else []
    environment = ({"PETSC_DIR": installs[-1]} if installs else {}) | os.environ
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        subprocess.run([python, "-c", "import petsc4py"], env=environment, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return python, environment


def fastest_petsc(a: Any, b: Any) -> Timing | None:
    """None without PETSc, or for a complex matrix, which needs another build of it."""
    if (found := find_petsc()) is None or a.dtype.kind == "c":
        return None
    settings = {"rtol": RTOL, "slack": SLACK, "limit": _time_limit(b), "repeats": _repeats(b)}
    methods = ["cg", "minres"] * problems.is_symmetric(a) + ["bcgs", "gmres"]
    a = a.sorted_indices()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "system.npz"
        np.savez(path, indptr=a.indptr, indices=a.indices, data=a.data, b=b, methods=methods, **settings)
        command = [found[0], str(Path(__file__).with_name("petsc_peer.py")), str(path)]
        output = subprocess.run(command, env=found[1], check=True, stdout=subprocess.PIPE).stdout
    return min((Timing(spent, name) for name, spent in json.loads(output).items()), default=Timing(math.inf))


def run_suite(matrices: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Matrices that no peer solves are left out."""
    rows = {}
    for name, a in matrices.items():
        b = problems.right_hand_side(a)
        row = {"SciPy": fastest_scipy(a, b), "PETSc": fastest_petsc(a, b)}
        if any(timing and timing.seconds < math.inf for timing in row.values()):
            rows[f"{name} ({b.size:,})"] = row = row | {
                way: Timing(ours(a, b, OURS[way]), "") for way in OURS
            }
        print(name, row, flush=True)
    return rows


def summary(suites: dict[str, Any]) -> str:
    lines = []
    for title, rows in suites.items():
        for peer in ("SciPy", "PETSc"):
            solved = [row for row in rows.values() if row[peer] and row[peer].seconds < math.inf]
            ratios = [[row[way].seconds / row[peer].seconds for row in solved] for way in OURS]
            if solved:
                lines.append(
                    [title, peer, len(solved), *map(geometric_mean, ratios), f"{max(ratios[0]):.2f}"]
                )
    return table(["Matrices", "Fastest of", "Problems", "Time", "One thread", "Portable", "Worst"], lines)


def details(suites: dict[str, Any]) -> str:
    def cell(timing: Timing | None) -> str:
        if timing is None or timing.seconds == math.inf:
            return "fails" if timing else ""
        return f"{1000 * timing.seconds:,.{int(timing.seconds < 0.01)}f} {timing.name}".strip()

    columns = [*OURS, "SciPy", "PETSc"]
    lines = [
        [name, *(cell(row[c]) for c in columns)] for rows in suites.values() for name, row in rows.items()
    ]
    return table(["Matrix (n)", *columns], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, help="a folder of Matrix Market files")
    folder = parser.parse_args().matrices
    suites = {"Stencils, n = 160,000": problems.stencils(400), "3-D and saddle points": problems.solids()}
    if folder:
        suites["Matrix Market"] = problems.matrix_market(folder)
    with warnings.catch_warnings(action="ignore"):
        results = {title: run_suite(matrices) for title, matrices in suites.items()}
    note = "" if find_petsc() else " PETSc was not found."
    publish("benchmarks.md", "clock", f"Measured on {hardware()}.{note}\n\n{summary(results)}")
    publish("results.md", "clock details", details(results))


if __name__ == "__main__":
    main()
