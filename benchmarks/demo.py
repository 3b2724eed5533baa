"""The Bratu equation with a million unknowns, beside SciPy's newton_krylov with the same M."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import newton_krylov

from aaa_array import gallery, root

SIDE, RTOL = 1000, 1e-8


def main() -> None:
    problem, m = gallery.bratu(SIDE), gallery.fast_poisson(SIDE)
    start = np.linalg.norm(problem.fun(problem.x0))
    solvers: dict[str, Callable[..., Any]] = {
        "aaa_array.root": lambda fun: root(fun, problem.x0, M=m, rtol=RTOL).x,
        "newton_krylov": lambda fun: newton_krylov(
            fun, problem.x0, inner_M=m, f_tol=RTOL * start, tol_norm=np.linalg.norm
        ),
    }
    print(f"Bratu, n = {SIDE**2:,}\n{'':16}{'evaluations':>12}{'seconds':>9}{'relative residual':>19}")
    times, calls = [], []
    for name, solver in solvers.items():
        calls.clear()
        began = time.perf_counter()
        x = solver(lambda u: calls.append(None) or problem.fun(u))
        times.append(time.perf_counter() - began)
        print(f"{name:16}{len(calls):12}{times[-1]:9.2f}{np.linalg.norm(problem.fun(x)) / start:19.1e}")
    print(f"time ratio {times[0] / times[1]:.2f}")


if __name__ == "__main__":
    main()
