"""Random problems with one known root or none, in units from 1e-12 to 1e12.

`python -m tests.scaled_problems FIRST LAST [KIND] [--single] [--batch]` solves those with the seeds between,
and counts outcomes. In single precision the units are from 1e-6 to 1e6. The kind "ill-conditioned" is linear,
with condition numbers up to 1 / eps, and is drawn only by name.
"""

import argparse
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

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
ACCURACY = {"float64": 1e-5, "float32": 2e-2}  # of each unknown, in its own units
# An ill-conditioned system may also be wrong by this many times its condition number times eps.
ROUNDINGS = 30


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
    accuracy: float


def ill_conditioned(rng, dtype):
    """A dense matrix with a graded spectrum, or diffusion along a rod; as a matrix or as a function."""
    eps, is_dense = np.finfo(dtype).eps, rng.random() < 0.7
    n = rng.choice([2, 3, 8, 20, 60, 150]) if is_dense else rng.choice([50, 200, 600])
    if is_dense:
        left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
        a = left * np.geomspace(1, eps ** rng.uniform(0.2, 1), n) @ (left if rng.random() < 0.5 else right).T
    else:
        links = 10 ** (rng.uniform(0, 1, n + 1) * rng.choice([0, 2]))
        a = np.diag(links[1:] + links[:-1]) - np.diag(links[1:-1], 1) - np.diag(links[1:-1], -1)
    a = a.astype(dtype)
    b = [a @ rng.standard_normal(n), a @ np.ones(n), rng.standard_normal(n)][rng.integers(3)].astype(dtype)
    x = np.linalg.solve(a.astype(float), b.astype(float))
    accuracy = max(ACCURACY[dtype], ROUNDINGS * eps * np.linalg.cond(a.astype(float)))
    given = [a, sp.csr_array(a), LinearOperator(a.shape, a.dot, dtype=dtype)][rng.integers(3)]
    return Drawn("ill-conditioned", given, b, np.full(n, abs(x).max()), x / abs(x).max(), accuracy)


def draw(seed, kind=None, n=None, dtype="float64"):
    rng, is_single = np.random.default_rng(seed), dtype == "float32"
    if kind == "ill-conditioned":
        return ill_conditioned(rng, dtype)
    kind = kind or KINDS[rng.integers(len(KINDS))]
    n = n or rng.choice([1, 2, 3, 5, 8, 20, 60], p=[0.15, 0.3, 0.25, 0.15, 0.1, 0.04, 0.01])
    rows, units = 10 ** (rng.uniform(-12, 12, (2, n)) * rng.choice([0, 0.5, 1, 1], (2, 1)) / (1 + is_single))
    answer = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n) * (rng.random(n) > 0.05)
    start = [answer + rng.standard_normal(n) / 10, answer + rng.standard_normal(n), 0 * answer][
        rng.integers(3)
    ]
    small, rising, never = mixing(rng, n), RISING[rng.integers(len(RISING))], rng.choice(NEVER_ZERO)
    a, odd = np.eye(n) + small, rng.integers(n)
    reach = 2 if is_single else 3  # further out, exp(-y^2) is a root to the tolerance already
    start[odd] = np.clip(start[odd], -reach, reach)
    if is_single and never in NEVER_ZERO[1:3]:  # these have a root, to that precision
        never = NEVER_ZERO[0]
    rows, units, answer, start, small, a = (v.astype(dtype) for v in (rows, units, answer, start, small, a))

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
        return Drawn(kind, functions[kind], units * start, units, known, ACCURACY[dtype])
    b = a @ answer
    if kind == "inconsistent":
        a[odd], b[odd] = 0.0, 1.0
    form = [np.array, sp.csr_array][rng.integers(2)]
    return Drawn(kind, form(rows[:, None] * a / units), rows * b, units, known, ACCURACY[dtype])


def judged(problem, success, x):
    if not success:
        return "refused" if problem.answer is None else "missed"
    is_right = (
        problem.answer is not None and abs(x / problem.units - problem.answer).max() <= problem.accuracy
    )
    return "solved" if is_right else "wrong"


def attempt(problem):
    solver = fixed_point if problem.kind in MAPS else root if problem.kind in ("root", "no root") else solve
    with np.errstate(all="ignore"):
        return solver(problem.function, problem.vector)


def outcome(seed, kind=None, dtype="float64"):
    result = attempt(problem := draw(seed, kind, dtype=dtype))
    return problem.kind, judged(problem, result.success, result.x)


def batch_outcomes(seeds, kind, n, dtype="float64"):
    """The same for problems of one kind and size, solved as a batch."""
    problems = [draw(seed, kind, n, dtype) for seed in seeds]
    solver = batch.fixed_point if kind in MAPS else batch.root
    with np.errstate(all="ignore"):
        result = solver(
            lambda xs: [problem.function(x) for problem, x in zip(problems, xs, strict=True)],
            np.array([problem.vector for problem in problems]),
        )
    return list(map(judged, problems, result.success, result.x))


def outcomes_in_batches(seeds, kind, dtype):
    """Each seed, its kind and its outcome. A batch has 20 members."""
    for first in seeds[::20]:
        rng, some = np.random.default_rng(first), range(first, min(first + 20, seeds.stop))
        chosen = kind or rng.choice([name for name in KINDS if name not in ("linear", "inconsistent")])
        words = batch_outcomes(some, chosen, rng.choice([1, 2, 2, 3, 3, 5, 8, 20]), dtype)
        yield from ((seed, str(chosen), word) for seed, word in zip(some, words, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("kind", nargs="?")
    parser.add_argument("--single", action="store_true")
    parser.add_argument("--batch", action="store_true")
    given, tally = parser.parse_args(), Counter()
    seeds, dtype = range(*given.seeds), "float32" if given.single else "float64"
    alone = ((seed, *outcome(seed, given.kind, dtype)) for seed in seeds)
    for seed, kind, word in outcomes_in_batches(seeds, given.kind, dtype) if given.batch else alone:
        tally[kind, word] += 1
        if word in ("wrong", "missed"):
            print(seed, kind, word, flush=True)
    print(*(f"{count} {kind}: {word}" for (kind, word), count in sorted(tally.items())), sep="\n")


if __name__ == "__main__":
    main()
