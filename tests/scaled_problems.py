"""Random problems with one known root or none, in units from 1e-12 to 1e12.

`python -m tests.scaled_problems FIRST LAST [KIND]` solves those with the seeds between, and counts outcomes.
"""

import sys
from collections import Counter

import numpy as np
import scipy.sparse as sp

from aaa_array import fixed_point, root, solve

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
ACCURACY = 1e-5  # of each unknown, in its own units


def mixing(rng, n):
    """A matrix of norm at most 0.6, with any of the usual patterns."""
    full = rng.standard_normal((n, n))
    patterns = [np.eye(n), np.tri(n), np.ones((n, n)), abs(np.subtract.outer(*[np.arange(n)] * 2)) < 2]
    full = full * patterns[rng.integers(4)]
    return 0.6 * full / np.linalg.norm(full, 2)


def attempt(seed, kind=None):
    """The kind of the problem, the result, and its answer and true root in the unknowns' own units."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[rng.integers(len(KINDS))]
    n = rng.choice([1, 2, 3, 5, 8, 20, 60], p=[0.15, 0.3, 0.25, 0.15, 0.1, 0.04, 0.01])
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

    with np.errstate(all="ignore"):
        if kind in ("root", "no root"):
            result = root(lambda x: rows * (a @ terms(x)), units * start)
        elif kind == "map":
            result = fixed_point(
                lambda x: units * (answer + small @ np.sin(x / units - answer)), units * start
            )
        elif kind == "no fixed point":
            result = fixed_point(lambda x: x - units * (a @ terms(x)), units * start)
        else:
            b = a @ answer
            if kind == "inconsistent":
                a[odd], b[odd] = 0.0, 1.0
            form = [np.array, sp.csr_array][rng.integers(2)]
            result = solve(form(rows[:, None] * a / units), rows * b)
    return kind, result, result.x / units, answer if kind in ("root", "map", "linear") else None


def outcome(seed, kind=None):
    kind, result, found, answer = attempt(seed, kind)
    if not result.success:
        return kind, "refused" if answer is None else "missed"
    return kind, "solved" if answer is not None and abs(found - answer).max() <= ACCURACY else "wrong"


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        tally[last := outcome(seed, *sys.argv[3:])] += 1
        if last[1] in ("wrong", "missed"):
            print(seed, *last, flush=True)
    print(*(f"{count} {kind}: {word}" for (kind, word), count in sorted(tally.items())), sep="\n")
