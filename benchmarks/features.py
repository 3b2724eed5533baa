"""What bounds cost, what an objective saves, and small systems beside fsolve, alone and in a batch.

`python -m benchmarks.features [bounds] [objective] [small] [batch] [scalars]` runs those tables, or all.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from timeit import timeit
from typing import Any

import numpy as np
from scipy.optimize import fsolve
from scipy.optimize.elementwise import find_root

from aaa_array import batch, fixed_point, gallery, root

from .mixtures import Mixture
from .report import hardware, publish, table
from .scalars import rates, volatilities

_SIDE, _STARTS, _MEMBERS, _LOOPED, _ROUNDS = 1000, 30, 100_000, 2000, 3
Terms = Callable[[Any, Any, Any], tuple[Any, Any, Any]]


def bounds() -> str:
    bratu, rows = gallery.bratu(_SIDE), []
    for name, options in (
        ("F alone", {}),
        ("`M=fast_poisson`", {"M": gallery.fast_poisson(_SIDE)}),
        ('`jac_sparsity`, `M="auto"`', {"jac_sparsity": gallery.poisson(_SIDE), "M": "auto"}),
    ):
        runs = [root(bratu.fun, bratu.x0, bounds=given, **options) for given in (None, (0, np.inf))]
        assert all(run.success for run in runs)
        rows.append([name, *(run.nfev for run in runs), f"{runs[1].nfev / runs[0].nfev:.2f}"])
    return table(["Given", "Free", "u >= 0", "Ratio"], rows)


def objective() -> str:
    rows = []
    for seed, (clusters, spacing) in enumerate(((2, 1.5), (2, 2.5), (3, 2), (3, 3), (4, 2), (4, 3)), 100):
        mixture, found = Mixture(seed, clusters, spacing), []
        for _ in range(_STARTS):
            end, steps = mixture.plain(start := mixture.start())
            result = fixed_point(mixture.step, start, objective=mixture.loss)
            is_no_worse = result.success and mixture.loss(result.x) <= mixture.loss(end) + 1e-6
            found.append((steps, result.nfev / steps, is_no_worse))
        steps, share, _ = np.median(found, axis=0)
        rows.append([clusters, spacing, f"{steps:.0f}", f"{share:.2f}", sum(row[2] for row in found)])
    return table(["Clusters", "Spacing", "Picard steps", "Our share of them", "No worse, of 30"], rows)


def _tridiagonal(x: np.ndarray) -> np.ndarray:
    """Broyden's."""
    f = (3 - 2 * x) * x + 1
    f[1:] -= x[:-1]
    f[:-1] -= 2 * x[1:]
    return f


def small() -> str:
    problems: list[tuple[str, Callable[..., Any], np.ndarray]] = [
        ("Tridiagonal", _tridiagonal, -np.ones(2)),
        ("Cubic", lambda x: x**3 + x - 10, np.array([1.0, 5])),
        ("Coupled cubic", lambda x: x - [1, 0] + (x - x[::-1]) ** 3 / 2, np.zeros(2)),
        (
            "Cosine, from a poor start",
            lambda x: np.array([x[0] * np.cos(x[1]) - 4, x[1] * (x[0] - 1) - 5]),
            np.ones(2),
        ),
        ("Tridiagonal", _tridiagonal, -np.ones(10)),
        ("Cubic", lambda x: x**3 + x - np.arange(1.0, 11), np.ones(10)),
    ]
    rows = []
    for name, fun, x0 in problems:
        ours, theirs = partial(root, fun, x0), partial(fsolve, fun, x0)
        ratios = [timeit(ours, number=3) / 3 / (timeit(theirs, number=20) / 20) for _ in range(60)]
        counts = ours().nfev, theirs(full_output=True)[1]["nfev"]
        rows.append([name, x0.size, *counts, f"{np.median(ratios):.1f}"])
    header = ["System", "n", "Evaluations", "By `fsolve`", "Time ratio"]
    return f"Measured on {hardware()}.\n\n{table(header, rows)}"


def _families() -> Iterator[tuple[str, Terms, np.ndarray, np.ndarray]]:
    """Each is terms(x) = p: its name, terms, p and starts."""
    rng, ones = np.random.default_rng(1), np.ones((_MEMBERS, 3))

    def drawn(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, ones.shape)

    def mixed(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
        return 3 * a - np.cos(b * c), a * a - 81 * (b + 0.1) ** 2 + np.sin(c), np.exp(-a * b) + 20 * c

    def wavy(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
        return np.sin(a) + b * c, a * b + np.exp(c / 2), a * a - b + c * c * c

    yield "Quadratic", lambda a, b, c: (a * a + b, b * b + c, c * c + a), drawn(2, 3), ones
    yield "Cubic", lambda a, b, c: (a**3 + a + b / 3, b**3 + b + c / 3, c**3 + c + a / 3), drawn(1, 9), ones
    yield "Cosine and exponential", mixed, np.stack(mixed(*drawn(0, 1).T), 1), ones / 10
    yield (
        "Lorenz, far starts",
        lambda a, b, c: (b - a, a * (28 - c) - b, a * b - 3 * c),
        drawn(-5, 5),
        drawn(-20, 20),
    )
    yield "Many local minima", wavy, np.stack(wavy(*drawn(-2, 2).T), 1), drawn(-2, 2)


def _race(terms: Terms, p: np.ndarray, x0: np.ndarray) -> list[object]:
    def whole(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.stack(terms(*x.T), axis=-1) - p

    def single(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.array(terms(*x)) - p

    def looped(fun: Callable[..., Any]) -> np.ndarray:
        return np.array([fsolve(fun, *given) for given in zip(x0[:_LOOPED], p[:_LOOPED], strict=True)])

    seconds, found = np.empty((_ROUNDS, 3)), [None] * 3
    for turn in seconds:
        for index, run in enumerate(
            (lambda: batch.root(whole, x0, p), lambda: looped(single), lambda: looped(whole))
        ):
            began, found[index] = time.perf_counter(), run()
            turn[index] = (time.perf_counter() - began) * (_MEMBERS / _LOOPED if index else 1)
    result, theirs = found[:2]
    solved = [np.linalg.norm(whole(x, p[:_LOOPED]), axis=1) < 1e-6 for x in (result.x[:_LOOPED], theirs)]
    gains = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
    shares = (f"{mask.mean():.1%}" for mask in (solved[0] & result.success[:_LOOPED], solved[1]))
    return [*shares, result.nfev, f"{np.median(seconds[:, 0]):.2f}", *(f"{gain:.0f}" for gain in gains)]


def batches() -> str:
    with warnings.catch_warnings(action="ignore"):
        rows = [[name, *_race(*problem)] for name, *problem in _families()]
    header = [
        "Systems",
        "Solved",
        "By `fsolve`",
        "Calls",
        "Seconds",
        "Speed-up, scalar F",
        "Speed-up, same F",
    ]
    return f"Measured on {hardware()}.\n\n{table(header, rows)}"


def scalars() -> str:
    rows = []
    for name, make in (("Implied volatilities", volatilities), ("Rates of return", rates)):
        fun, args, x0, limits, _ = make(_MEMBERS)
        ours, theirs = (
            partial(batch.root, fun, x0, args, bounds=limits),
            partial(find_root, fun, limits, args=args),
        )
        seconds = np.array([[timeit(run, number=1) for run in (ours, theirs)] for _ in range(3 * _ROUNDS)])
        result, solved = ours(), theirs().success
        counts = (f"{mask.sum():,}" for mask in (result.success, solved, solved & ~result.success))
        times = f"{np.median(seconds[:, 0]):.2f}", f"{np.median(seconds[:, 0] / seconds[:, 1]):.2f}"
        rows.append([name, *counts, result.nfev, *times])
    header = ["Equations", "Solved", "By `find_root`", "By it alone", "Calls", "Seconds", "Time ratio"]
    return f"Measured on {hardware()}.\n\n{table(header, rows)}"


def main() -> None:
    tables = {"bounds": bounds, "objective": objective, "small": small, "batch": batches, "scalars": scalars}
    for name, measure in tables.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            publish("benchmarks.md", name, measure())


if __name__ == "__main__":
    main()
