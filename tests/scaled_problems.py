"""Random problems with one known root or none, in units from 1e-12 to 1e12.

`python -m tests.scaled_problems FIRST LAST [KIND]` solves those with the seeds between, and counts outcomes.
"""

import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from aaa_array import batch, fixed_point, root, solve

RISING = [
    lambda y: y,
    lambda y: y + y**3,
    np.expm1,
    np.sinh,
    lambda y: y + np.sin(y) / 2,
    lambda y: y + abs(y) / 2,
    lambda y: np.arctan(y) + y / 10,
]
NEVER_ZERO = [
    lambda y: y**2 + 1,
    lambda y: (y - 1e4) ** 2 + 1,
    lambda y: y**2 + 1e-6,
    lambda y: abs(y) + 0.1,
    lambda y: np.tanh(y) - 2,
    lambda y: 1 / (1 + y**2),
    lambda y: np.exp(-(y**2)),
    lambda y: 0 * y + 1,
    np.exp,
    np.cosh,
]
# Those with no root are few, since each takes as long as thirty of the others.
KINDS = ["root"] * 34 + ["map"] * 30 + ["linear"] * 32 + ["no root"] * 2 + ["no fixed point", "inconsistent"]
MAPS = ("map", "no fixed point")
ACCURACY = 1e-5  # of each unknown, in its own units


def mixing(rng, n):
    """A matrix of norm at most 0.6, with any of the usual patterns."""
    full = rng.standard_normal((n, n))
    patterns = [np.eye(n), np.tri(n), np.ones((n, n)), abs(np.subtract.outer(*[np.arange(n)] * 2)) < 2]
    full = full * patterns[rng.integers(4)]
    return 0.6 * full / np.linalg.norm(full, 2)


class Drawn(NamedTuple):
    """`function` is F or g, or else the matrix. `answer` is in the unknowns' own units, or None."""

    kind: str
    function: Any
    vector: np.ndarray  # x0, or b
    units: np.ndarray
    answer: np.ndarray | None


def draw(seed, kind=None, n=None):
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[rng.integers(len(KINDS))]
    n = n or rng.choice([1, 2, 3, 5, 8, 20, 60], p=[0.15, 0.3, 0.25, 0.15, 0.1, 0.04, 0.01])
    rows, units = 10 ** (rng.uniform(-12, 12, (2, n)) * rng.choice([0, 0.5, 1, 1], (2, 1)))
    answer = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n) * (rng.random(n) > 0.05)
    start = [answer + rng.standard_normal(n) / 10, answer + rng.standard_normal(n), 0 * answer][
        rng.integers(3)
    ]
    small, rising, never = mixing(rng, n), RISING[rng.integers(len(RISING))], rng.choice(NEVER_ZERO)
    a, odd = np.eye(n) + small, rng.integers(n)
    start[odd] = np.clip(start[odd], -3, 3)  # further out, exp(-y^2) is a root to the tolerance already

    def terms(x):
        values = rising(x / units) - rising(answer)
        if kind.startswith("no"):
            values[odd] = never(x[odd] / units[odd])
        return values

    known = answer if kind in ("root", "map", "linear") else None
    functions = {
        "root": lambda x: rows * (a @ terms(x)),
        "no root": lambda x: rows * (a @ terms(x)),
        "map": lambda x: units * (answer + small @ np.sin(x / units - answer)),
        "no fixed point": lambda x: x - units * (a @ terms(x)),
    }
    if kind in functions:
        return Drawn(kind, functions[kind], units * start, units, known)
    b = a @ answer
    if kind == "inconsistent":
        a[odd], b[odd] = 0.0, 1.0
    form = [np.array, sp.csr_array][rng.integers(2)]
    return Drawn(kind, form(rows[:, None] * a / units), rows * b, units, known)


def judged(problem, success, x):
    if not success:
        return "refused" if problem.answer is None else "missed"
    is_right = problem.answer is not None and abs(x / problem.units - problem.answer).max() <= ACCURACY
    return "solved" if is_right else "wrong"


def attempt(problem):
    solver = fixed_point if problem.kind in MAPS else root if callable(problem.function) else solve
    with np.errstate(all="ignore"):
        return solver(problem.function, problem.vector)


def outcome(seed, kind=None):
    result = attempt(problem := draw(seed, kind))
    return problem.kind, judged(problem, result.success, result.x)


def batch_outcomes(seeds, kind, n):
    """The same for problems of one kind and size, solved as a batch."""
    problems = [draw(seed, kind, n) for seed in seeds]
    solver = batch.fixed_point if kind in MAPS else batch.root
    with np.errstate(all="ignore"):
        result = solver(
            lambda xs: [problem.function(x) for problem, x in zip(problems, xs, strict=True)],
            [problem.vector for problem in problems],
        )
    return list(map(judged, problems, result.success, result.x))


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        tally[last := outcome(seed, *sys.argv[3:])] += 1
        if last[1] in ("wrong", "missed"):
            print(seed, *last, flush=True)
    print(*(f"{count} {kind}: {word}" for (kind, word), count in sorted(tally.items())), sep="\n")
