"""Random equations in one unknown, with a root or with none, for `root` and for a batch of one.

`python -m tests.scalar_problems FIRST LAST [--bounds]` compares the two on the seeds between.
"""

import sys
from collections import Counter

import numpy as np

from aaa_array import batch, root

from .scaled_problems import NEVER_ZERO, RISING

# Each is 0 at y = 0 alone.
SHAPES = [
    *RISING,
    np.tanh,
    np.arctan,
    np.cbrt,
    np.log1p,
    lambda y: y**2,
    lambda y: y**3,
    lambda y: (1 + y) ** 9 - 1,
    lambda y: y / (1 + y**2),
    lambda y: y * np.exp(-y),
    lambda y: np.sqrt(1 + y) - 1,
    lambda y: y / (2 + y),
    lambda y: y + 0.9 * np.sin(3 * y) * np.tanh(y**2),
]
ROOTLESS = [
    *NEVER_ZERO,
    lambda y: 1 / (y - 0.3),
    lambda y: y + np.where(y > 0.3, 1, -1),
    lambda y: np.tanh(y) - 1,
]


def draw(seed):
    """F, a start, bounds, and a test of whether a point is the root; for None, whether there is one."""
    rng = np.random.default_rng(seed)
    has_root, (gain, unit) = rng.random() < 0.85, 10 ** (rng.uniform(-9, 9, 2) * rng.choice([0, 1], 2))
    shapes, offset = SHAPES if has_root else ROOTLESS, rng.choice([0, 1, 1, 1]) * rng.uniform(-3, 3)
    shape, gain = shapes[rng.integers(len(shapes))], gain * rng.choice([-1, 1])
    start = rng.standard_normal() * rng.choice([0.1, 1, 5])
    start = np.clip(start, -0.9 if has_root else -3, np.inf if has_root else 3)
    ends = min(start, 0) - 10 ** rng.uniform(-2, 2), max(start, 0) + 10 ** rng.uniform(-2, 2)

    def fun(x):
        return gain * shape(x / unit - offset)

    def is_root(x):
        return has_root and (x is None or abs(x[0] / unit - offset) <= 1e-4)

    return fun, np.array([unit * (start + offset)]), tuple(unit * (end + offset) for end in ends), is_root


def both(fun, x0, bounds=None):
    """The success and the x of `root`, and those of a batch of one."""
    with np.errstate(all="ignore"):
        alone, member = (
            root(fun, x0, bounds=bounds),
            batch.root(lambda x: fun(x[0])[None], x0[None], bounds=bounds),
        )
    return (alone.success, alone.x), (bool(member.success[0]), member.x[0])


def outcome(fun, x0, bounds, is_root):
    """They disagree if one takes for a root what is none, or stops at a root and refuses it."""
    found = both(fun, x0, bounds)
    if any(success and not is_root(x) for success, x in found):
        return "wrong " + ("root" if found[0][0] and not is_root(found[0][1]) else "batch")
    (alone, x), (member, y) = found
    if alone != member and is_root(x) and is_root(y):
        return "disagree " + ("root" if member else "batch")
    return {(True, True): "both", (True, False): "only root", (False, True): "only batch"}.get(
        (alone, member), "neither"
    )


def compare(seed, is_bounded):
    fun, x0, bounds, is_root = draw(seed)
    return outcome(fun, x0, bounds if is_bounded else None, is_root)


def main():
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        tally[word := compare(seed, "--bounds" in sys.argv)] += 1
        if word not in ("both", "neither"):
            print(seed, word, flush=True)
    print(tally)


if __name__ == "__main__":
    main()
