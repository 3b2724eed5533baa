"""`M="auto"` and `"ilu"` beside `spsolve` and `pyamg.solve`, set-up included; and `jac_sparsity`."""

import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from aaa_array import gallery, root, solve
from aaa_array._problem.colouring import colour

from . import problems
from .peers import RTOL
from .report import geometric_mean, hardware, publish, table

# pyamg.solve tests a preconditioned residual, so its true one may be this many times the tolerance.
_SLACK = 100
# It is stopped after this many times the seconds of "auto", and is then credited with that time.
_PATIENCE = 8


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    best = math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        outcome = run()
        best = min(best, time.perf_counter() - began)
    return best, outcome


def _pyamg(a: Any, b: Any, pipe: Any) -> None:
    import pyamg

    with warnings.catch_warnings(action="ignore"):
        pipe.send(None)
        seconds, x = timed(lambda: pyamg.solve(a, b, tol=RTOL, verb=False))
    pipe.send(seconds if np.linalg.norm(a @ x - b) <= _SLACK * RTOL * np.linalg.norm(b) else math.inf)


def pyamg_seconds(a: Any, b: Any, limit: float) -> float:
    """It has no callback, so it runs in a process that can be stopped. inf for a wrong answer."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_pyamg, args=(a, b, theirs))
    process.start()
    ours.recv()
    seconds = ours.recv() if ours.poll(limit) else limit
    process.kill()
    process.join()
    return seconds


def large_matrices(side: int = 400, edge: int = 100) -> str:
    flat = problems.stencils(side)
    solid = {"poisson 3-D": problems.cube(edge, 0)}
    solid |= {f"convection {speed} 3-D": problems.cube(edge, speed) for speed in (20, 200)}
    rows, ratios = [], []
    for name, a in (flat | solid).items():
        b, repeats = problems.right_hand_side(a), 3 if name in flat else 1
        auto, result = timed(partial(solve, a, b, M="auto", rtol=RTOL), repeats)
        assert result.success
        direct, ilu = math.inf, ""
        if name in flat:
            direct = timed(partial(sla.spsolve, a.tocsc(), b), repeats)[0]
            seconds, weak = timed(partial(solve, a, b, M="ilu", rtol=RTOL), repeats)
            ilu = f"{seconds / direct:.2f}" if weak.success else "fails"
        peer = pyamg_seconds(a, b, _PATIENCE * auto)
        ratios.append(auto / min(direct, peer, _PATIENCE * auto))
        shown = "fails" if peer == math.inf else f"{'over ' * (peer == _PATIENCE * auto)}{peer:.1f}"
        times = f"{auto:.1f}", f"{direct:.1f}" if name in flat else "", shown
        rows.append(
            [f"{name} ({b.size:,})", result.preconditioner or "none", *times, f"{ratios[-1]:.2f}", ilu]
        )
        print(rows[-1], flush=True)
    rows.append(["Geometric mean", "", "", "", "", geometric_mean(ratios), ""])
    header = ["Matrix (n)", "Choice", '`"auto"`, s', "`spsolve`, s", "`pyamg.solve`, s", "Over the better"]
    return table([*header, '`"ilu"` over `spsolve`'], rows)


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


if __name__ == "__main__":
    publish("benchmarks.md", "auto", f"Measured on {hardware()}.\n\n{large_matrices()}")
    publish("benchmarks.md", "patterns", patterns())
