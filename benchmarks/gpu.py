"""The same solves with NumPy and with CuPy. It needs a GPU."""

import sys
import time
from typing import Any

import numpy as np

from aaa_array import gallery, root, solve

from .report import table


def timings(xp: Any, sparse: Any, side: int) -> dict[str, tuple[int, float]]:
    """Work and seconds. A solve ends by reading its residual, so the device is idle when the clock stops."""
    a, laplacian = sparse(gallery.convection_diffusion(side)), sparse(gallery.poisson(side))
    b, source = xp.ones(side**2), 6 / (side + 1) ** 2
    runs = {
        "solve": lambda limit: solve(a, b, memory=24, maxiter=limit),
        "root": lambda limit: root(lambda u: laplacian @ u - source * xp.exp(u), 0 * b, maxfev=limit),
    }
    measured = {}
    for name, run in runs.items():
        run(60)  # compiles the kernels
        began = time.perf_counter()
        result = run(400)
        measured[name] = result.nfev + result.njvp, time.perf_counter() - began
    return measured


def main() -> None:
    try:
        import cupy
    except ImportError:
        sys.exit("This needs CuPy: pip install cupy-cuda13x, or cupy-cuda12x")
    if not cupy.cuda.is_available():
        sys.exit("CuPy finds no GPU")
    from cupyx.scipy.sparse import csr_matrix

    rows = []
    for side in (100, 316, 1000, 2000):
        host, device = timings(np, lambda matrix: matrix, side), timings(cupy, csr_matrix, side)
        for name in host:
            costs = [1e3 * seconds / work for work, seconds in (host[name], device[name])]
            rows.append(
                [name, f"{side**2:,}", *(f"{cost:.2f}" for cost in costs), f"{costs[0] / costs[1]:.1f}"]
            )
    print(table(["Call", "n", "NumPy, ms an update", "CuPy, ms an update", "Speed-up"], rows))


if __name__ == "__main__":
    main()
