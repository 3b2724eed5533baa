"""Runs whose operators use every kind of stored map. `python -m tests.stored_runs FILE` saves a sample."""

import pickle
import sys

import numpy as np

from aaa_array import gallery, root, solve


def runs():
    a, b, bratu = gallery.poisson(4), np.arange(16.0), gallery.bratu(4)
    short = {"maxiter": 3}
    return {
        "default": solve(a, b, **short),
        "single": solve(a.astype("f"), b.astype("f"), **short),
        "dense phase": root(bratu.fun, bratu.x0, jac=bratu.jac),
        "secant": root(bratu.fun, bratu.x0, method="broyden1", B0=a, **short),
        "whole": root(bratu.fun, bratu.x0, method="aaa-greedy", **short),
        "limited": root(bratu.fun, bratu.x0, method="aaa-random", memory=4, **short),
        "parts": root(lambda z: z + z.conj() / 2 - 1j * b, 0j * b, M=np.eye(16) / 2),
        "sparse": solve(a, b, M=a, **short),
        "earlier": solve(a, b[::-1], M=solve(a, b, **short).inverse_jacobian, **short),
        **{name: solve(a, b, M=name, maxiter=1) for name in ("jacobi", "ilu", "lu", "amg")},
    }


def with_answers(results):
    """Each result beside plain copies of what it must still hold after loading."""
    return {
        name: (r, r.x.tolist(), r.status.name, r.nit, (r.inverse_jacobian @ np.ones(16)).tolist())
        for name, r in results.items()
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(with_answers(runs()), file, protocol=4)
