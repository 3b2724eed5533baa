"""What an update costs, and what reuse and low rank save. Writes its tables into docs/benchmarks.md."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

from aaa_array import gallery, inverse, root, solve
from aaa_array._factors.memory import FIRST, KEPT_ONCE

from .report import hardware, publish, spread, table

MEMORY = 24
_ROUNDS = 7


class Timed:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.calls, self.seconds = function, 0, 0.0

    def __call__(self, v: Any) -> Any:
        began = time.perf_counter()
        value = self.function(v)
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - began
        return value


def traced(run: Callable[[], Any], n: int) -> tuple[Any, float]:
    """The result, and the peak storage in vectors."""
    tracemalloc.start()
    result, peak = run(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / (8 * n)


def _update_seconds(a: Any, memory: int | None) -> float:
    """By the difference of two runs, which leaves out the first cycle and the touching of new pages."""
    time.sleep(0.15)  # the threads of BLAS stop spinning
    totals, b = [], np.random.default_rng(0).standard_normal(a.shape[0])
    for updates in (MEMORY + 17, MEMORY + 5 * 17):
        product, began = Timed(a.dot), time.perf_counter()
        solve(product, b, memory=memory, rtol=0, maxiter=updates)
        totals.append(time.perf_counter() - began - product.seconds)
    return (totals[1] - totals[0]) / (4 * 17)


def _read_seconds(rows: int, n: int) -> float:
    """One pass by BLAS, which is the fastest read that NumPy has."""
    block, v = np.ones((rows, n)), np.ones(n)
    timer = Timed(block.__matmul__)
    for _ in range(10):
        timer(v)
    return timer.seconds / timer.calls


def update_costs(side: int = 1000) -> str:
    kept = int(KEPT_ONCE * MEMORY) + 1
    in_use = FIRST + 2 * kept + (MEMORY - kept + 1) // 2 + 1  # the mean over a cycle
    n, a, symmetric = side**2, gallery.convection_diffusion(side), gallery.poisson(side)
    update, reads, short = np.transpose(
        [
            (_update_seconds(a, MEMORY), 2 * _read_seconds(in_use, n), _update_seconds(symmetric, None))
            for _ in range(_ROUNDS)
        ]
    )
    peaks = [
        traced(lambda rtol=rtol: solve(a, np.ones(n), memory=MEMORY, rtol=rtol, maxiter=60), n)[1]
        for rtol in (1e-8, None)
    ]
    rows = {
        "An update, ms": f"{1e3 * np.median(update):.1f}",
        f"Reading {in_use} vectors twice, ms": f"{1e3 * np.median(reads):.1f}",
        "Their ratio (range)": spread(update / reads),
        "Bandwidth, GB/s": f"{16e-9 * in_use * n / np.median(reads):.0f}",
        "A short update on Poisson, ms": f"{1e3 * np.median(short):.1f}",
        "Peak storage, vectors": f"{peaks[0]:.0f}",
        "The same with no tolerance given": f"{peaks[1]:.0f}",
    }
    return table(["n", f"{n:,}"], rows.items())


def reuse() -> str:
    rows, sides = [], np.random.default_rng(0).standard_normal((10, 10_000))
    for make in (gallery.poisson, gallery.convection_diffusion, gallery.helmholtz):
        apart, together = Timed(make(100).dot), Timed(make(100).dot)
        operator = inverse(together, like=sides[0], rtol=1e-8)
        for b in sides:
            assert solve(apart, b, rtol=1e-8).success
            operator @ b
        rows.append([make.__name__, apart.calls, together.calls, f"{together.calls / apart.calls:.2f}"])
    return table(["Matrix", "Products, separate solves", "Through `inverse(A)`", "Ratio"], rows)


def low_rank(n: int = 10**6) -> str:
    """F(x) = x + L tanh(R x) - b, with four strong factors in L and twelve weak ones."""
    rng = np.random.default_rng(0)
    right = rng.standard_normal((16, n)) / np.sqrt(n)
    left, b = right * np.r_[8.0, 4, 2, 1, np.full(12, 0.1)][:, None], rng.standard_normal(n)
    products = {
        "jvp": lambda x, v: v + (right @ v / np.cosh(right @ x) ** 2) @ left,
        "vjp": lambda x, v: v + (left @ v / np.cosh(right @ x) ** 2) @ right,
    }
    rows = []
    for method in ("aaa-greedy", "aaa-random"):
        for memory in (8, 24):
            options = {"method": method, "B0": 1, "memory": memory, "rtol": 1e-10} | products
            began = time.perf_counter()
            result, peak = traced(
                lambda o=options: root(lambda x: x + np.tanh(right @ x) @ left - b, 0 * b, **o), n
            )
            costs = result.nit, result.njvp, result.nvjp, f"{time.perf_counter() - began:.1f}", f"{peak:.0f}"
            rows.append([method, memory, result.status.name, *costs])
    return table(["Method", "Memory", "Status", "Steps", "J v", "J^H v", "Seconds", "Peak vectors"], rows)


if __name__ == "__main__":
    publish("benchmarks.md", "update", f"Measured on {hardware()}.\n\n{update_costs()}")
    for section, make in (("reuse", reuse), ("low rank", low_rank)):
        publish("benchmarks.md", section, make())
