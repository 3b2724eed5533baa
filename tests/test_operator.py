"""`inverse_jacobian`."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

from aaa_array import gallery, root, solve

from .backends import METHODS, Counting, near_identity, random_array


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("field", ["float64", "complex128"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_it_is_linear_and_has_a_correct_adjoint(backend, method, field, preconditioned):
    a, b = near_identity(16, field)
    m = backend.array(near_identity(16, field, 0.1, seed=1)[0]) if preconditioned else None
    c = solve(backend.array(a), backend.array(b), method=method, M=m, memory=6, maxiter=9).inverse_jacobian
    dense = backend.host(c.matmat(backend.array(np.eye(16), field)))
    v = random_array(np.random.default_rng(1), 16, field)
    assert_allclose(backend.host(c @ backend.array(v)), dense @ v, atol=1e-10)
    assert_allclose(backend.host(c.rmatvec(backend.array(v))), dense.conj().T @ v, atol=1e-10)
    assert_allclose(backend.host(c.T @ backend.array(v)), dense.T @ v, atol=1e-10)
    assert_allclose(backend.host(c @ backend.array(1j * v)), 1j * dense @ v, atol=1e-10)
    assert (c @ backend.array(v[:, None])).shape == (16, 1)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("scale", [1.0, 1e9])
def test_it_inverts_the_matrix_on_its_directions(symmetric, scale):
    a, b = near_identity(30)
    a = scale * (a + a.T if symmetric else a)
    c = solve(a, b, maxiter=5).inverse_jacobian
    assert isinstance(c, sla.LinearOperator)
    for v in (b, a @ b / scale):
        assert_allclose(c @ (a @ v), v, atol=1e-10)


@pytest.mark.parametrize("m", [None, "jacobi"])
def test_it_is_positive_definite_when_the_problem_is(m):
    a = gallery.poisson(12).toarray() + np.diag(np.linspace(0, 1, 144))
    dense = solve(a, np.ones(144), memory=12, M=m).inverse_jacobian @ np.eye(144)
    assert_allclose(dense, dense.T, atol=1e-12)
    assert np.linalg.eigvalsh(dense)[0] > 0


@pytest.mark.parametrize(("solver", "share"), [(sla.gmres, 0.6), (sla.cg, 0.9)])
def test_it_preconditions_scipy_on_a_second_right_hand_side(solver, share):
    a, (first, second) = gallery.poisson(100), np.random.default_rng(0).standard_normal((2, 10_000))
    counts = []
    for m in (None, solve(a, first, memory=24, rtol=1e-8).inverse_jacobian):
        product = Counting(a.__matmul__)
        assert solver(sla.LinearOperator(a.shape, product, dtype=float), second, rtol=1e-8, M=m)[1] == 0
        counts.append(product.calls)
    assert counts[1] <= share * counts[0]


def test_it_speeds_up_a_neighbouring_nonlinear_problem():
    first, second = gallery.bratu(40, 6.0), gallery.bratu(40, 6.2)
    earlier = root(first.fun, first.x0)
    plain, helped = (root(second.fun, earlier.x, M=m) for m in (None, earlier.inverse_jacobian))
    assert helped.success
    assert helped.nfev < plain.nfev


def test_small_problems_hand_out_the_whole_inverse():
    problem = gallery.h_equation(6)
    result = root(problem.fun, problem.x0, jac=problem.jac)
    assert_allclose(result.inverse_jacobian @ problem.jac(result.x), np.eye(6), atol=1e-3)


def test_products_are_fresh_and_leave_their_argument_alone():
    c, v = solve(np.eye(3), np.zeros(3)).inverse_jacobian, np.ones(3)
    product = c @ v
    product *= 5
    assert_allclose(v, 1)
    assert_allclose(c @ v, 1)


@pytest.mark.parametrize("n", [4, 40])
def test_it_has_a_correct_adjoint_after_a_jump(n):
    result = root(
        lambda x: x * x + np.linspace(1, 2, n), np.zeros(n), maxiter=1, jac=lambda x: np.diag(2 * x)
    )
    assert result.steps == {"jump": 1}
    c = result.inverse_jacobian
    assert_allclose(c.H @ np.eye(n), (c @ np.eye(n)).T)
