"""The package beside its peers. Writes the tables and the figure of docs/benchmarks.md."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from . import measure, peers, problems
from .measure import Outcome
from .report import DOCS, geometric_mean, hardware, publish, table

Results = dict[str, dict[str, Outcome]]


def run_suite(cases: Iterable[problems.Case], solvers: dict[str, peers.Solver]) -> Results:
    attempt = measure.linear if solvers is peers.LINEAR else measure.nonlinear
    results = {}
    for case in cases:
        n = case.vector.size
        unfit = (() if case.is_symmetric else peers.SYMMETRIC_ONLY) + (
            peers.DENSE_ONLY if n > peers.DENSE_LIMIT else ()
        )
        label = f"{case.name} ({n:,})"
        print(label, flush=True)
        results[label] = {
            name: measure.measure(attempt, solver, case, trace="KINSOL" not in name)
            for name, solver in solvers.items()
            if name not in unfit
        }
    return results


def _names(results: Results) -> list[str]:
    return list(
        dict.fromkeys(name for row in sorted(results.values(), key=len, reverse=True) for name in row)
    )


def _charged(outcome: Outcome) -> float:
    return outcome.seconds * (1 if outcome.solved else 2)


def summary(results: Results) -> str:
    """Ours over each peer's, on the problems that some solver solves."""
    rows = [row for row in results.values() if any(outcome.solved for outcome in row.values())]
    lines = []
    for name in [*_names(results), "fastest peer for each problem"]:
        if name in _names(results):
            pairs = [(row["aaa"], row[name]) for row in rows if name in row]
        else:
            pairs = [
                (row["aaa"], min(list(row.values())[1:], key=lambda o: (not o.solved, o.seconds)))
                for row in rows
            ]
        both = [(ours, theirs) for ours, theirs in pairs if ours.solved and theirs.solved]
        ratios = [
            geometric_mean([ours.work / theirs.work for ours, theirs in both]),
            geometric_mean([ours.seconds / theirs.seconds for ours, theirs in both]),
            geometric_mean([_charged(ours) / _charged(theirs) for ours, theirs in pairs]),
            geometric_mean([ours.vectors / theirs.vectors for ours, theirs in both if theirs.vectors]),
        ]
        solved = f"{sum(theirs.solved for _, theirs in pairs)} of {len(pairs)}"
        lines.append([name, solved, *([""] * 4 if name == "aaa" else ratios)])
    return table(["Solver", "Solves", "Work", "Time", "Time, failures charged", "Memory"], lines)


def details(results: Results) -> str:
    def cell(row: dict[str, Outcome], name: str) -> str:
        if name not in row or not row[name].solved:
            return "fails" if name in row else ""
        outcome = row[name]
        text = f"{outcome.work} / {1000 * outcome.seconds:,.{int(outcome.seconds < 0.01)}f}"
        text += f" / {outcome.vectors:.0f}" if outcome.vectors else ""
        return f"**{text}**" if outcome.seconds == min(o.seconds for o in row.values() if o.solved) else text

    names = _names(results)
    return table(
        ["Problem (n)", *names],
        ([label, *(cell(row, name) for name in names)] for label, row in results.items()),
    )


def draw_profiles(suites: dict[str, Results]) -> None:
    """Dolan and More's profiles: the share of problems solved within a factor of the best."""
    figure, axes = plt.subplots(
        2, len(suites), figsize=(4.2 * len(suites), 7), sharey=True, layout="constrained"
    )
    factors = np.geomspace(1, 30, 300)
    for column, (title, results) in zip(axes.T, suites.items()):
        rows = [row for row in results.values() if any(outcome.solved for outcome in row.values())]
        for axis, field, label in zip(column, ("work", "seconds"), ("work", "time")):
            best = np.array([min(getattr(o, field) for o in row.values() if o.solved) for row in rows])
            for name in _names(results):
                cost = np.array(
                    [getattr(r[name], field) if name in r and r[name].solved else np.inf for r in rows]
                )
                style = {"color": "black", "linewidth": 2.5} if name == "aaa" else {"linewidth": 1.2}
                axis.semilogx(factors, (cost <= factors[:, None] * best).mean(axis=1), label=name, **style)
            axis.set_xticks([1, 2, 5, 10, 30], ["1", "2", "5", "10", "30"])
            axis.set(xlabel=f"{label} / best {label}", xlim=(1, 30), ylim=(0, 1.02))
        column[0].set_title(title)
        column[1].legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3)
    for axis in axes[:, 0]:
        axis.set_ylabel("share of problems solved")
    figure.savefig(DOCS / "profiles.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, help="a folder of Matrix Market files")
    parser.add_argument("--sides", type=int, nargs="+", default=[10, 32, 100, 316, 1000], help="of the grids")
    arguments = parser.parse_args()
    if arguments.matrices and not any(arguments.matrices.glob("*.mtx*")):
        parser.error(f"no .mtx or .mtx.gz files in {arguments.matrices}")
    suites = {
        "Linear, gallery": run_suite(problems.linear_problems(arguments.sides), peers.LINEAR),
        "Nonlinear, gallery": run_suite(problems.nonlinear_problems(arguments.sides), peers.NONLINEAR),
        "Maps, gallery": run_suite(problems.map_problems(), peers.MAPS),
    }
    if arguments.matrices:
        suites["Linear, Matrix Market"] = run_suite(
            problems.matrix_market_problems(arguments.matrices), peers.LINEAR
        )
    for page, make in (("benchmarks.md", summary), ("results.md", details)):
        parts = [f"### {title}\n\n{make(results)}" for title, results in suites.items()]
        publish(page, make.__name__, "\n\n".join([f"Measured on {hardware()}."] * (make is summary) + parts))
    draw_profiles(suites)


if __name__ == "__main__":
    main()
