"""Random gradients whose unknowns, equations and cotangents spread over many decades, beside a dense solve.

`python -m tests.scaled_gradients LIBRARY DTYPE FIRST LAST` counts the outcomes of the seeds between.
"""

import sys
from collections import Counter

import numpy as np
import scipy.linalg

from aaa_array import ConvergenceError, implicit

from .autodiff import LIBRARIES
from .scaled_problems import mixing

FORMS = ["root", "fixed_point", "warm root", "warm fixed_point", "dense", "sparse", "operator"]
# The members of a batch, and the unknowns of each.
SHAPES = [(1, 1), (1, 2), (1, 3), (1, 8), (1, 40), (1, 150), (20, 1), (8, 3), (6, 12), (300, 3)]
# The error that an entry may have, beside the sum of the moduli of the terms that make it up.
ACCURACY = {"float64": 1e-8, "float32": 3e-4}
DECADES = {"float64": 12, "float32": 5}


def drawn(rng, shape, dtype):
    """Units that are even, differ between the members, or differ between all the unknowns."""
    spread = rng.uniform(-1, 1, shape if rng.random() < 0.5 else (shape[0], 1))
    return (np.ones(shape) * 10 ** (DECADES[dtype] * rng.choice([0, 0.5, 1, 1]) * spread)).ravel()


def outcome(ad, dtype, seed, shapes=SHAPES):
    """F = rows * (B (y + sin(y) / 3) - p), where y = x / units, and B has a block for each member."""
    rng, xp = np.random.default_rng(seed), ad.xp
    form, shape = FORMS[seed % len(FORMS)], shapes[rng.integers(len(shapes))]
    rows, units, weights = (drawn(rng, shape, dtype) for _ in range(3))
    n, bend = rows.size, 1 / 3 if "root" in form or "fixed" in form else 0.0
    rows = units if "fixed_point" in form else rows
    blocks = scipy.linalg.block_diag(*(np.eye(shape[1]) + mixing(rng, shape[1]) for _ in range(shape[0])))
    y = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n)
    g = weights / units * rng.standard_normal(n) * (rng.random(n) < rng.choice([0.2, 1, 1]))
    b = (rows * (blocks @ (y + bend * np.sin(y)))).astype(dtype)
    a, units, g = (v.astype(dtype) for v in (rows[:, None] * blocks / units, units, g))
    matrix, scales, answer, found = ad.array(a), ad.array(units), ad.array(units * y, dtype), []

    def loss(b):
        def fun(x):
            return matrix @ (x + bend * scales * xp.sin(x / scales)) - b

        options = {"rtol": 1} if "warm" in form else {}
        if "root" in form:
            x = implicit.root(fun, answer if options else answer / 2, **options)
        elif "fixed_point" in form:
            x = implicit.fixed_point(lambda x: x - fun(x), answer if options else answer / 2, **options)
        elif form == "operator":
            x = implicit.solve(lambda v: matrix @ v, b, answer, rtol=1)
        else:
            x = implicit.solve(matrix if form == "dense" else ad.sparse(a), b, M="auto" if n > 200 else None)
        found.append(ad.value(x))
        return (ad.array(g) * x).sum()

    try:
        gradient = ad.gradient(loss, b)
    except ConvergenceError:
        return form, "raised" if found else "unsolved"
    even = a.astype(float) / rows[:, None] * units * (1 + bend * np.cos(found[0] / units.astype(float)))
    inverse, source = np.linalg.inv(even).T, g * units.astype(float)
    exact = inverse @ source
    terms = abs(inverse) @ (abs(even.T) @ abs(exact) + abs(source))
    floor = np.finfo(dtype).eps * abs(source[source != 0]).min(initial=np.inf)  # of the dense solve, too
    return form, "right" if (
        abs(gradient * rows - exact) <= ACCURACY[dtype] * (terms + floor)
    ).all() else "wrong"


def main():
    library, dtype, first, last = sys.argv[1:]
    ad, tally = LIBRARIES[library](), Counter()
    for seed in range(int(first), int(last)):
        tally[found := outcome(ad, dtype, seed)] += 1
        if found[1] != "right":
            print(seed, *found, flush=True)
    print(Counter(word for _, word in tally.elements()))


if __name__ == "__main__":
    main()
