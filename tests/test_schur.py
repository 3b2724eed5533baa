"""M="schur": finding the blocks of a saddle point, and each form of the Schur complement."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_array_equal

from aaa_array import gallery, preconditioner, root, solve
from aaa_array._preconditioners import csr
from aaa_array._preconditioners.saddle import find_constraints

from .backends import random_array
from .matrices import clamped, flow_blocks, products, saddle, shuffled

pytestmark = pytest.mark.usefixtures("can_coarsen")
F, G = flow_blocks(40)
EYE, VELOCITIES = sp.eye_array(G.shape[1]), sp.eye_array(F.shape[0])


def darcy():
    resistances = sp.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, F.shape[0]))
    return saddle(resistances @ (VELOCITIES - F / 16) @ resistances, G)


def control():
    """A step of an interior-point method for the control of Poisson's equation."""
    barrier = 10 ** np.random.default_rng(0).uniform(np.repeat([0, -6], 900), np.repeat([1, 6], 900))
    return saddle(
        sp.diags_array(barrier),
        sp.vstack((gallery.poisson(30), -sp.eye_array(900))),
        -1e-8 * sp.eye_array(900),
    )


def bubbles():
    """The pressures also drive unknowns with rows that do not add up to 0, as in the MINI element."""
    f, g = flow_blocks(100, 2, 2.0)
    return saddle(sp.block_diag((f, 4 * sp.eye_array(f.shape[0]))), sp.vstack((g, g)))


KINDS = {
    "Stokes": (lambda: saddle(F, G), 35),
    "3-D": (lambda: gallery.stokes(10, 3), 35),
    "shuffled": (lambda: shuffled(saddle(F, G)), 40),
    "negative": (lambda: saddle(-F, G), 35),
    "skew": (lambda: saddle(F, G, sign=-1), 35),
    "SI units": (lambda: saddle(1e-3 * F, G / 40), 40),
    "identity rows": (lambda: clamped(saddle(-F, G), [*range(40), -1], keeps_columns=True), 60),
    "stabilised": (lambda: saddle(F, G, -0.1 * G.T @ G), 35),
    "stabilised and skew": (lambda: shuffled(saddle(F, G, 0.1 * G.T @ G, -1)), 40),
    "regularised": (lambda: saddle(F, G, 1e-9 * EYE), 35),
    "Oseen": (lambda: gallery.stokes(40, 2, 60.0), 45),
    "time step": (lambda: saddle(F + 0.1 * VELOCITIES, G), 30),
    "harmonic": (lambda: saddle(F + 0.1j * VELOCITIES, G), 35),
    "bubbles": (bubbles, 50),
    "Darcy": (darcy, 50),
    "control": (control, 60),
}


@pytest.mark.parametrize("kind", KINDS)
def test_schur_on_each_kind(path, kind):
    make, most = KINDS[kind]
    assert products(make(), preconditioner(make(), "schur"), rtol=1e-7) <= most


def test_columns_left_beside_identity_rows_stay_out_of_the_commutator():
    a = clamped(1e3 * gallery.stokes(40, 2, 30.0), slice(0, 1500, 37), keeps_columns=True)
    assert products(a, preconditioner(a, "schur"), rtol=1e-7) <= 70


def test_a_pressure_need_not_be_pinned(path):
    g = sp.csr_array(sp.hstack((-G.sum(axis=1)[:, None], G)))
    a = saddle(F, g + 1e-14 * abs(g))  # an assembler's rounding errors
    x = np.random.default_rng(0).standard_normal(a.shape[0])
    result = solve(a, a @ x, M="schur", rtol=1e-8)
    assert (result.success, result.nit <= 35) == (True, True)
    assert norm(result.x) < 3 * norm(x)


def test_schur_on_every_library(backend, dtype):
    host = shuffled(gallery.stokes(7, 2, 5.0)).astype(dtype)
    b, rtol = (
        random_array(np.random.default_rng(0), 132, dtype),
        1e-3 if dtype in ("float32", "complex64") else 1e-8,
    )
    result = solve(backend.sparse(host), backend.array(b), M="schur", rtol=rtol)
    assert (result.success, result.preconditioner, result.nit <= 30) == (True, "schur", True)
    assert norm(host @ backend.host(result.x) - b) <= 1.01 * rtol * norm(b)


@pytest.mark.parametrize("source", ["jac", "jac_sparsity"])
def test_schur_in_root(source):
    a = gallery.stokes(20)
    is_velocity = a.diagonal() != 0
    given = (lambda x: a + sp.diags_array(3 * is_velocity * x**2)) if source == "jac" else a
    b = np.random.default_rng(0).standard_normal(len(is_velocity)) * is_velocity
    result = root(lambda x: a @ x + is_velocity * x**3 - b, 0 * b, M="schur", rtol=1e-8, **{source: given})
    assert (result.success, result.preconditioner) == (True, "schur")
    assert result.njvp < 150


def test_the_constraints_are_found_only_in_a_saddle_point():
    for kind in ("Stokes", "negative", "stabilised", "regularised"):
        assert_array_equal(np.flatnonzero(~find_constraints(csr.Square(KINDS[kind][0]()))), range(F.shape[0]))
    a = gallery.poisson(20)
    order = np.r_[:300, 300 + np.random.default_rng(0).permutation(100)]
    for other in (a, gallery.convection_diffusion(20, 500), clamped(-a, slice(20)), a[::-1], a[order]):
        assert find_constraints(csr.Square(sp.csr_array(other))) is None


def test_a_dense_schur_complement_is_not_formed():
    g = sp.vstack((sp.eye_array(2000), np.ones((1, 2000))))
    with pytest.raises(ValueError, match="cannot be built"):
        preconditioner(saddle(sp.eye_array(2001), g), "schur")
    assert products(saddle(sp.eye_array(2001), g), "auto") < 20
