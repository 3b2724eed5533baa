"""Runs whose operators use every kind of stored map: `python -m tests.stored_runs write FILE`, or `check`."""

import pickle
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from aaa_array import Result, gallery, kernel_info, root, solve


def saddle_points():
    """Their operators are larger. Without the kernels there is no ILU(0), and the cycles are Chebyshev's."""
    matrices = {"stokes": gallery.stokes(5), "oseen": gallery.stokes(5, 2, 8.0)}
    names = ["schur"] + ["ilu0"] * (kernel_info()["path"] == "compiled")
    order = np.random.default_rng(0).permutation(64)
    return {
        f"{name} on {kind}": solve(a[order][:, order], np.ones(64), M=name, maxiter=1)
        for kind, a in matrices.items()
        for name in names
    }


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
        "operator": solve(a, b, M=gallery.fast_poisson(4), maxiter=1),
        "merged": solve(
            a,
            b,
            M=solve(a, b[::-1], M=solve(a, b, **short).inverse_jacobian, **short).inverse_jacobian,
            **short,
        ),
        **{name: solve(a, b, M=name, maxiter=1) for name in ("jacobi", "ilu", "lu", "amg")},
    } | saddle_points()


def with_answers(results):
    """Each result beside plain copies of what it must still hold after loading."""
    return {
        name: (r, r.x.tolist(), r.status.name, r.nit, (r.inverse_jacobian @ np.ones(r.x.size)).tolist())
        for name, r in results.items()
    }


def check(stored):
    for result, x, status, nit, product in stored.values():
        assert isinstance(result, Result)
        assert isinstance(result.inverse_jacobian, LinearOperator)
        assert (result.x.tolist(), result.status.name, result.nit) == (x, status, nit)
        assert_allclose(result.inverse_jacobian @ np.ones(len(x)), product, rtol=1e-5)


if __name__ == "__main__":
    action, path = sys.argv[1], Path(sys.argv[2])
    if action == "write":
        path.write_bytes(pickle.dumps(with_answers(runs()), protocol=4))
    else:
        check(pickle.loads(path.read_bytes()))
