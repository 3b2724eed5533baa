"""The paper's two experiments with every method. Writes the figure and the table of docs/paper.md."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from aaa_array import gallery, root

from .problems import generated_classes, read_libsvm
from .report import DOCS, publish, table

AAA = ["aaa", "aaa-greedy", "aaa-random"]
RIVALS = ["anderson1", "anderson2", "anderson-safe", "broyden1", "broyden2", "picard"]
RTOL, STEPS = 1e-10, 500


def trace(problem: gallery.Problem, method: str, B0: Any, safeguard: bool = True) -> tuple[Any, Any, bool]:
    """Work and relative residual after each step. F and a product with J count 1, and all of J counts n."""
    n, done, work = problem.x0.size, [0], [0]

    def counted(function: Any, cost: int) -> Any:
        def wrapped(*args: Any) -> Any:
            done[0] += cost
            return function(*args)

        return wrapped

    options: dict[str, Any] = {"B0": counted(problem.jac, n)(problem.x0) if B0 == "jacobian" else B0}
    if method == "aaa-greedy":
        options["jac"] = counted(problem.jac, n)
    elif method == "aaa-random":
        options["jvp"] = counted(lambda x, v: problem.jac(x) @ v, 1)
        options["vjp"] = counted(lambda x, v: v @ problem.jac(x), 1)
    with np.errstate(all="ignore"):
        result = root(
            counted(problem.fun, 1),
            problem.x0,
            method=method,
            safeguard=safeguard,
            memory=10 if method in RIVALS else None,
            rtol=RTOL,
            maxiter=STEPS,
            callback=lambda state: work.append(done[0]),
            **options,
        )
    return np.maximum(work, 1), result.history / result.history[0], result.success


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libsvm", type=Path, help="the mushrooms file; generated data by default")
    path = parser.parse_args().libsvm
    logistic = gallery.logistic_regression(*(read_libsvm(path) if path else generated_classes(8000, 112)))
    data, net = path.name if path else "generated", gallery.elastic_net()
    published = {"B0": "jacobian", "safeguard": False}
    panels = {
        f"Logistic ({data}), as published": (logistic, published),
        f"Logistic ({data}), B0 = 1": (logistic, {"B0": 1, "safeguard": False}),
        "Elastic net, as published": (net, published),
        "Elastic net, safeguarded": (net, {"B0": "jacobian"}),
        "Elastic net, safeguarded, B0 = 1": (net, {"B0": 1}),
    }
    figure, axes = plt.subplots(2, len(panels), figsize=(17, 6.8), sharey=True, layout="constrained")
    rows = {method: [f"`{method}`"] for method in AAA + RIVALS}
    for (by_step, by_work), (title, (problem, options)) in zip(axes.T, panels.items()):
        for method, row in rows.items():
            work, residuals, success = trace(problem, method, **options)
            style = {"linewidth": 2.2 if method in AAA else 1.0, "label": method}
            by_step.semilogy(residuals, **style)
            by_work.loglog(work, residuals, **style)
            row.append(len(work) - 1 if success else "fails")
        by_step.set(title=title, xlabel="iterations", ylim=(RTOL / 10, 1e3))
        by_work.set(xlabel="work")
    for axis in axes[:, 0]:
        axis.set_ylabel("|F| / |F(x0)|")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(rows))
    figure.savefig(DOCS / "paper.png", dpi=80)
    publish("paper.md", "steps", table(["Method", *panels], rows.values()))


if __name__ == "__main__":
    main()
