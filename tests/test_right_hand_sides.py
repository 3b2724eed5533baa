"""A b that is sparse, has many columns, or is out of the range of A."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Status, gallery, preconditioner, solve
from aaa_array._entry.linear import LinearSolver

from .backends import load, random_array
from .matrices import diffusion, line

pytestmark = pytest.mark.usefixtures("can_coarsen")
DIFFERENCES = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(998, 1000))
SMOOTHER = sp.csr_array(sp.eye_array(1000) + 1000 * DIFFERENCES.T @ DIFFERENCES)


@pytest.fixture
def runs(monkeypatch):
    """The right-hand sides that get a run of their own."""
    seen, original = [], LinearSolver.solve
    monkeypatch.setattr(
        LinearSolver, "solve", lambda self, b, *rest: seen.append(b) or original(self, b, *rest)
    )
    return seen


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_sparse_b(form, columns):
    a, b = gallery.poisson(6), np.eye(36, columns)
    assert_allclose(solve(a, form(b)).x, np.linalg.solve(a.toarray(), b), rtol=1e-6)
    assert solve(a, sp.coo_array(b[:, 0])).x.shape == (36,)


@pytest.mark.parametrize("library", ["torch", "cupy", "jax"])
def test_a_sparse_b_of_another_library(library):
    backend, a, b = load(library), gallery.poisson(4), np.eye(16, 2)
    assert_allclose(
        a @ backend.host(solve(backend.sparse(a), backend.sparse(sp.csr_array(b))).x), b, atol=1e-7
    )


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-10}, {"M": "lu", "atol": 1e-8}])
def test_many_columns_go_through_the_factors_together(runs, options):
    b = np.random.default_rng(0).standard_normal((1000, 374))
    b[:, 7] = 0
    result = solve(SMOOTHER, b, **{"M": "auto"} | options)
    assert (result.success, result.preconditioner, len(runs)) == (True, "lu", 1)
    assert_allclose(result.x, sp.linalg.splu(SMOOTHER.tocsc()).solve(b), atol=1e-9)
    assert_allclose(result.fun, SMOOTHER @ result.x - b, atol=1e-12)
    assert result.residual_norm == pytest.approx(norm(result.fun))
    assert len(result.history) == result.nit + 374


def test_so_they_do_through_factors_that_were_built_before(runs):
    assert solve(SMOOTHER, np.eye(1000, 9), M=preconditioner(SMOOTHER, "lu"), rtol=1e-9).success
    assert len(runs) == 1


def test_columns_together_on_every_library(backend, dtype, runs):
    a, b = (
        gallery.convection_diffusion(4).astype(dtype),
        random_array(np.random.default_rng(0), (16, 4), dtype),
    )
    result = solve(backend.sparse(a), backend.array(b), M="lu")
    assert (result.success, len(runs)) == (True, 4 if backend.name == "strict" else 1)  # its A is dense
    assert_allclose(a @ backend.host(result.x), b, atol=1e-4)


def test_the_shifted_factors_of_a_saddle_point_serve_columns_too(runs):
    assert solve(gallery.stokes(20), np.eye(1159, 30, -900), M="auto", rtol=1e-9).success
    assert len(runs) == 1


def test_a_column_that_the_factors_do_not_solve_gets_its_own_run(runs):
    a = diffusion(10, is_neumann=True)
    b = a @ np.random.default_rng(0).standard_normal((100, 6)) * [1, 1, 1e-170, 1, 1e170, 1]
    result = solve(a, b, M="lu", rtol=1e-7)
    assert (result.success, len(runs)) == (True, 3)
    assert_allclose(a @ result.x, b, rtol=1e-3)
    b[:, 3] += 1
    assert not solve(a, b, M="lu", rtol=1e-7).success


def test_a_callback_sees_every_column(runs):
    solve(SMOOTHER, np.ones((1000, 3)), M="lu", callback=lambda state: None)
    assert len(runs) == 3


@pytest.mark.parametrize("m", [None, "auto", "jacobi", "amg", "ilu", "lu"])
@pytest.mark.parametrize("side", [8, 60])
def test_a_singular_a_and_a_b_out_of_its_range(m, side):
    a, b = diffusion(side, is_neumann=True), np.random.default_rng(0).standard_normal(side**2)
    result = solve(a, b, M=m)
    assert result.status is Status.STAGNATED
    assert "A is singular" in result.message
    assert "b is out of its range" in result.message
    assert norm(result.x) < 3 * norm(solve(a, b - b.mean(), M="amg").x)
    assert result.residual_norm == pytest.approx(norm(a @ result.x - b))


def test_so_with_a_function_or_uneven_rows():
    a, b = diffusion(12, is_neumann=True), np.random.default_rng(0).standard_normal(144)
    for result in (solve(a.dot, b), solve(sp.diags_array(np.linspace(1, 2, 144)) @ a, b, M="auto")):
        assert "out of its range" in result.message
        assert norm(result.x) < 1e3


def test_a_singular_a_does_not_send_auto_to_a_factorisation(built):
    result = solve(
        diffusion(200, is_neumann=True), np.random.default_rng(0).standard_normal(40_000), M="auto"
    )
    assert ("out of its range" in result.message, built[-1]) == (True, "amg")


def test_neither_bad_scaling_nor_a_tight_tolerance_is_called_singular():
    scales, rng = sp.diags_array(np.geomspace(1, 1e-25, 60)), np.random.default_rng(0)
    for a in (line(60) @ scales, scales @ line(60)):
        assert "out of its range" not in solve(a, rng.standard_normal(60), rtol=1e-8).message
    a = diffusion(12, is_neumann=True)
    assert "out of its range" not in solve(a, a @ rng.standard_normal(144), rtol=1e-17).message
