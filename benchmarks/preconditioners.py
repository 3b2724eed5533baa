"""`M="auto"` beside PETSc's best preconditioner for each matrix, set-up included; and `jac_sparsity`."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from aaa_array import gallery, root, solve
from aaa_array._problem.colouring import colour

from . import petsc_settings, problems
from .clock import find_petsc
from .measure import SLACK
from .peers import RTOL
from .report import geometric_mean, hardware, publish, table

_DEADLINE = 15.0  # seconds


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    best = math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        outcome = run()
        best = min(best, time.perf_counter() - began)
    return best, outcome


def _ours(path: str) -> None:
    given = np.load(path)
    a, b = scipy.sparse.csr_array((given["data"], given["indices"], given["indptr"])), given["b"]
    seconds, result = timed(partial(solve, a, b, M="auto", rtol=RTOL))
    print(
        seconds if np.linalg.norm(a @ result.x - b) <= SLACK * RTOL * np.linalg.norm(b) else "inf",
        result.preconditioner,
    )


def _in_a_process(command: list[Any], environment: dict[str, str], limit: float) -> tuple[float, str]:
    """The seconds that it prints, and any word after them. A run that takes over the limit has failed."""
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=limit + 1.5)
    except subprocess.TimeoutExpired:
        return math.inf, ""
    seconds, _, word = done.stdout.strip().partition(" ")
    return (math.inf if done.returncode else float(seconds)), word


def _save(path: Path, a: Any, block: int, has_diagonal: bool) -> None:
    """PETSc's factorisations need the zeros of the diagonal to be stored."""
    a, each = scipy.sparse.coo_array(a), np.arange(a.shape[0] * has_diagonal)
    a = scipy.sparse.csr_array(
        (np.append(a.data, 0 * each), (np.append(a.row, each), np.append(a.col, each)))
    )
    arrays = {"indptr": a.indptr.astype(np.int32), "indices": a.indices.astype(np.int32), "data": a.data}
    np.savez(
        path,
        b=np.random.default_rng(0).standard_normal(a.shape[0]),
        block=block,
        rtol=RTOL,
        slack=SLACK,
        **arrays,
    )


def _row(a: Any, block: int, folder: Path, python: str, environment: dict[str, str]) -> list[Any]:
    """First the best setting is found. Then it and ours run in turn, and the best of three times counts."""
    _save(folder / "ours.npz", a, block, has_diagonal=False)
    _save(folder / "theirs.npz", a, block, has_diagonal=True)
    ours = [sys.executable, "-m", __spec__.name, folder / "ours.npz"]
    theirs = [python, Path(__file__).with_name("petsc_peer.py"), folder / "theirs.npz"]
    kind = "saddle" if not a.diagonal().all() else "symmetric" if problems.is_symmetric(a) else "general"
    best, setting = _DEADLINE, ""
    for name in petsc_settings.SUITED[kind]:
        best, setting = min((best, setting), (_in_a_process([*theirs, name], environment, best)[0], name))
    one = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    runs = [(ours, one), (ours, one | {"OMP_NUM_THREADS": "2"}), ([*theirs, setting], environment)]
    rounds = [[_in_a_process(*run, _DEADLINE) for run in runs] for _ in range(3)]
    (single, choice), (double, _), (peer, _) = map(min, zip(*rounds))
    return [choice.lower(), single, setting, min(peer, _DEADLINE), double]


def beside_petsc() -> str:
    if (found := find_petsc()) is None:
        return "PETSc was not found."
    rows, ratios = [], []
    for name, build in problems.applications().items():
        a, block = build()
        with tempfile.TemporaryDirectory() as folder:
            choice, single, setting, peer, double = _row(a, block, Path(folder), *found)
        ratios.append((single / peer, double / peer))
        times = f"{single:.2f}", setting or "fails", f"{peer:.2f}", *(f"{ratio:.2f}" for ratio in ratios[-1])
        rows.append([f"{name} ({a.shape[0]:,})", choice, *times])
        print(rows[-1], flush=True)
    rows.append(["Geometric mean", "", "", "", "", *map(geometric_mean, zip(*ratios))])
    return table(
        ["Matrix (n)", "Choice", "Seconds", "PETSc's best", "Seconds", "Ratio", "On two threads"], rows
    )


def patterns(side: int = 400, larger: int = 1000) -> str:
    rows = []
    for width, is_alone in ((side, True), (side, False), (larger, False)):
        problem, pattern = gallery.bratu(width), gallery.poisson(width)
        options = {} if is_alone else {"jac_sparsity": pattern, "M": "auto"}
        seconds, result = timed(partial(root, problem.fun, problem.x0, rtol=RTOL, **options))
        assert result.success
        colouring = "" if is_alone else f"{timed(partial(colour, pattern))[0]:.2f}"
        way = "F alone" if is_alone else '`jac_sparsity`, `M="auto"`'
        rows.append([way, f"{width**2:,}", f"{result.nfev:,}", f"{seconds:.1f}", colouring])
    return table(["Bratu from", "n", "Evaluations", "Seconds", "Of which colouring"], rows)


if __name__ == "__main__" and sys.argv[1:]:
    _ours(sys.argv[1])
elif __name__ == "__main__":
    publish("benchmarks.md", "auto", f"Measured on {hardware()}.\n\n{beside_petsc()}")
    publish("benchmarks.md", "patterns", patterns())
