"""The same solves with NumPy and with CuPy, and cupyx's own solvers beside them. It needs a GPU."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg

from aaa_array import gallery, root, solve

from .report import table

CALLS = ("solve, convection", "bicgstab, convection", "solve, Poisson", "cg, Poisson", "root, Bratu")
_RTOL = 1e-6


def timings(xp: Any, sparse: Any, peers: Any, side: int) -> list[float]:
    """Seconds for each of CALLS. Each ends by reading a residual, which leaves the device idle."""
    a, laplacian = sparse(gallery.convection_diffusion(side)), sparse(gallery.poisson(side))
    b, source = xp.ones(side**2), 6 / (side + 1) ** 2
    runs = (
        lambda limit: solve(a, b, rtol=_RTOL, maxiter=limit),
        lambda limit: peers.bicgstab(a, b, rtol=_RTOL, maxiter=limit),
        lambda limit: solve(laplacian, b, rtol=_RTOL, maxiter=limit),
        lambda limit: peers.cg(laplacian, b, rtol=_RTOL, maxiter=limit),
        lambda limit: root(lambda u: laplacian @ u - source * xp.exp(u), 0 * b, rtol=_RTOL, maxfev=limit),
    )
    seconds = []
    for run in runs:
        run(60)  # compiles the kernels
        began = time.perf_counter()
        run(20 * side)
        seconds.append(time.perf_counter() - began)
    return seconds


def main(sides: Sequence[int] = (100, 316, 1000)) -> None:
    try:
        import cupy
    except ImportError:
        sys.exit("This needs CuPy: pip install cupy-cuda13x, or cupy-cuda12x")
    if not cupy.cuda.is_available():
        sys.exit("CuPy finds no GPU")
    from cupyx.scipy.sparse import csr_matrix, linalg

    rows = []
    for side in sides:
        on_host = timings(np, lambda matrix: matrix, scipy.sparse.linalg, side)
        for name, host, device in zip(CALLS, on_host, timings(cupy, csr_matrix, linalg, side)):
            rows.append([name, f"{side**2:,}", f"{host:.3f}", f"{device:.3f}", f"{host / device:.1f}"])
    print(table(["Call", "n", "NumPy, s", "CuPy, s", "Speed-up"], rows))


if __name__ == "__main__":
    main()
