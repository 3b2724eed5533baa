"""Time PETSc's Krylov methods on one rank, with no preconditioner. It runs in PETSc's own interpreter.

Its one argument is an .npz file from benchmarks/clock.py. It prints the seconds of each method that solves.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc

_TRIAL_ITERATIONS = 30


def attempt(matrix: Any, b: Any, method: str, rtol: float, iterations: int) -> tuple[float, float]:
    """The seconds, and the true relative residual."""
    x, began = b.duplicate(), time.perf_counter()
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(method)
    solver.getPC().setType("none")
    solver.setTolerances(rtol=rtol, divtol=1e30, max_it=iterations)
    solver.solve(b, x)
    return time.perf_counter() - began, (matrix * x - b).norm() / b.norm()


def main(path: str) -> None:
    given, found = np.load(path), {}
    n, rtol, limit = len(given["b"]), float(given["rtol"]), float(given["limit"])
    arrays = given["indptr"].astype(PETSc.IntType), given["indices"].astype(PETSc.IntType), given["data"]
    matrix = PETSc.Mat().createAIJ((n, n), csr=arrays, comm=PETSc.COMM_SELF)
    b = PETSc.Vec().createWithArray(given["b"], comm=PETSc.COMM_SELF)
    for method in given["methods"].tolist():
        # A callback would slow each iteration, so the limit on time is turned into one on iterations.
        pace = attempt(matrix, b, method, 0.0, _TRIAL_ITERATIONS)[0] / _TRIAL_ITERATIONS
        for _ in range(int(given["repeats"])):
            seconds, residual = attempt(matrix, b, method, rtol, int(2 * limit / pace) + 1)
            if not residual <= float(given["slack"]) * rtol:
                break
            found[method], limit = min(found.get(method, seconds), seconds), min(limit, seconds)
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
