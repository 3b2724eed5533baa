"""Sparse matrices of the kinds that the preconditioners are for, and ways to disguise them."""

import numpy as np
import scipy.sparse as sp

from aaa_array import gallery, solve

from .backends import random_array


def line(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def cube(side):
    return sp.csr_array(sp.kronsum(gallery.poisson(side), line(side)))


def diffusion(side, decades=0.0, is_neumann=False):
    """With a random coefficient on each edge."""
    slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side + 1, side), format="csr")
    slope, eye = slope[1:-1] if is_neumann else slope, sp.eye_array(side)
    edges = sp.vstack((sp.kron(slope, eye), sp.kron(eye, slope)))
    weights = 10 ** np.random.default_rng(0).uniform(-decades, decades, edges.shape[0])
    return sp.csr_array(edges.T @ sp.diags_array(weights) @ edges)


def network(n):
    edges = sp.random_array((n, n), density=4 / n, rng=0)
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1) + 0.01) - edges - edges.T)


def star(n):
    """The Laplacian of a star with 0.4 n random edges more."""
    ends = np.hstack(
        ([np.zeros(n - 1, int), np.arange(1, n)], np.random.default_rng(0).integers(n, size=(2, 2 * n // 5)))
    )
    edges = sp.csr_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (n, n))
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1)) - edges - edges.T)


def quadratic(cells):
    """The Laplacian on biquadratic elements, whose couplings have both signs."""
    stiffness, mass = np.zeros((2, 2 * cells + 1, 2 * cells + 1))
    for at in (slice(2 * k, 2 * k + 3) for k in range(cells)):
        stiffness[at, at] += [[7, -8, 1], [-8, 16, -8], [1, -8, 7]]
        mass[at, at] += [[4, 2, -1], [2, 16, 2], [-1, 2, 4]]
    stiffness, mass = sp.csr_array(stiffness[1:-1, 1:-1]), sp.csr_array(mass[1:-1, 1:-1])
    return sp.csr_array(sp.kron(stiffness, mass, "csr") + sp.kron(mass, stiffness, "csr"))


def flow_blocks(side, dimensions=2, speed=0.0):
    """F and G of the gallery's Stokes problem."""
    a = gallery.stokes(side, dimensions, speed)
    n = np.count_nonzero(a.diagonal())
    return a[:n, :n], a[:n, n:]


def curl_curl(side):
    """On the edges of a square grid, with a little mass."""
    step, eye = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side, side - 1)), sp.eye_array(side)
    curl = sp.hstack((sp.kron(step, eye, "csr"), -sp.kron(eye, step, "csr")))
    return sp.csr_array(curl.T @ curl + 1e-3 * sp.eye_array(curl.shape[1]))


def saddle(f, g, c=None, sign=1):
    return sp.csr_array(sp.block_array([[f, g], [sign * g.T, c]]))


def shuffled(a):
    order = np.random.default_rng(0).permutation(a.shape[0])
    return sp.csr_array(a[order][:, order])


def clamped(a, rows, keeps_columns=False):
    """With those rows of the identity."""
    mask = np.ones(a.shape[0])
    mask[rows] = 0
    free = sp.diags_array(mask)
    return sp.csr_array((free @ a if keeps_columns else free @ a @ free) + sp.diags_array(1 - mask))


def products(a, m, rtol=1e-8, **options):
    """Those of a successful solve with a Gaussian b."""
    b = random_array(np.random.default_rng(1), a.shape[0], a.dtype.name)
    result = solve(a, b, M=m, rtol=rtol, **options)
    assert result.success, result.message
    assert np.linalg.norm(a @ result.x - b) <= 1.01 * rtol * np.linalg.norm(b)
    return result.njvp
