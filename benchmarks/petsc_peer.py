"""Time PETSc on one rank. It runs in PETSc's own interpreter, on an .npz file with a system.

With that argument alone, it prints the seconds of each Krylov method that solves with no preconditioner. With
a name from petsc_settings.py after it, it prints the seconds of that setting.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc
from petsc_settings import SETTINGS

_TRIAL_ITERATIONS = 30


def attempt(
    matrix: Any, b: Any, options: dict[str, object], rtol: float, iterations: int
) -> tuple[float, float]:
    """The seconds, and the true relative residual."""
    for key, value in options.items():
        PETSc.Options().setValue(key, value)
    x, began = b.duplicate(), time.perf_counter()
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setTolerances(rtol=rtol, divtol=1e30, max_it=iterations)
    solver.solve(b, x)
    return time.perf_counter() - began, (matrix * x - b).norm() / b.norm()


def main(path: str, setting: str | None = None) -> None:
    given, found = np.load(path), {}
    n, rtol = len(given["b"]), float(given["rtol"])
    arrays = given["indptr"].astype(PETSc.IntType), given["indices"].astype(PETSc.IntType), given["data"]
    matrix = PETSc.Mat().createAIJ((n, n), int(given.get("block", 1)), csr=arrays, comm=PETSc.COMM_SELF)
    b = PETSc.Vec().createWithArray(given["b"], comm=PETSc.COMM_SELF)
    if setting:
        options = SETTINGS[setting] | {"ksp_norm_type": "unpreconditioned"}
        seconds, residual = attempt(matrix, b, options, rtol, 10**6)
        print(seconds if residual <= float(given["slack"]) * rtol else "inf")
        return
    limit = float(given["limit"])
    for method in given["methods"].tolist():
        options = {"ksp_type": method, "pc_type": "none"}
        # A callback would slow each iteration, so the limit on time is turned into one on iterations.
        pace = attempt(matrix, b, options, 0.0, _TRIAL_ITERATIONS)[0] / _TRIAL_ITERATIONS
        for _ in range(int(given["repeats"])):
            seconds, residual = attempt(matrix, b, options, rtol, int(2 * limit / pace) + 1)
            if not residual <= float(given["slack"]) * rtol:
                break
            found[method], limit = min(found.get(method, seconds), seconds), min(limit, seconds)
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
