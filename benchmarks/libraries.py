"""`root` on Bratu's problem with torch and JAX on the CPU, beside NumPy. It needs both installed."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aaa_array import gallery, root

from .report import hardware, publish, table

_SIDE, _ROUNDS = 100, 12


def _stencil(exp: Callable[[Any], Any], pad: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def fun(u: Any) -> Any:
        grid = pad(u.reshape(_SIDE, _SIDE))
        middle, around = grid[1:-1, 1:-1], grid[2:, 1:-1] + grid[:-2, 1:-1] + grid[1:-1, 2:] + grid[1:-1, :-2]
        return (4 * middle - around - 6 / (_SIDE + 1) ** 2 * exp(middle)).reshape(-1)

    return fun


def _problems() -> dict[str, tuple[Callable[[Any], Any], Any]]:
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    problem, jnp = gallery.bratu(_SIDE), jax.numpy
    return {
        "NumPy, sparse matrix": (problem.fun, problem.x0),
        "NumPy, stencil": (_stencil(np.exp, lambda u: np.pad(u, 1)), problem.x0),
        "torch, stencil": (
            _stencil(torch.exp, lambda u: torch.nn.functional.pad(u, (1, 1, 1, 1))),
            torch.asarray(problem.x0),
        ),
        "JAX, jitted stencil": (
            jax.jit(_stencil(jnp.exp, lambda u: jnp.pad(u, 1))),
            jnp.zeros(_SIDE**2),
        ),
    }


def _ratios(problems: dict[str, tuple[Callable[[Any], Any], Any]]) -> list[str]:
    """The median over rounds, in which the libraries take turns. The first round compiles."""
    seconds, counts = np.empty((_ROUNDS + 1, len(problems))), []
    for turn in seconds:
        counts = []
        for index, (fun, x0) in enumerate(problems.values()):
            began = time.perf_counter()
            result = root(fun, x0)
            turn[index] = time.perf_counter() - began
            assert result.success
            counts.append(result.nfev)
    ratios = np.median(seconds[1:] / seconds[1:, :1], axis=0)
    return [f"{ratio:.2f} ({count})" for ratio, count in zip(ratios, counts)]


def main() -> None:
    problems, columns, machine = _problems(), [], hardware()
    for is_portable in "01":
        os.environ["AAA_ARRAY_PORTABLE"] = is_portable
        columns.append(_ratios(problems))
    rows = table(["F", "With the kernels", "Portable path"], zip(problems, *columns))
    publish("benchmarks.md", "libraries", f"Measured on {machine}.\n\n{rows}")


if __name__ == "__main__":
    main()
