"""A result's operator as the next run's M, and modes carried from one right-hand side to the next."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import cond
from numpy.testing import assert_allclose

from aaa_array import gallery, inverse, root, solve

from .backends import METHODS, SECANT_METHODS, Counting, near_identity


@pytest.mark.parametrize(("n", "albedo"), [(200, 0.99), (100, 0.9), (60, 0.9999), (20, 0.99)])
def test_the_operator_after_secant_steps_does_no_harm(n, albedo):
    problem = gallery.h_equation(n, albedo)
    result = root(problem.fun, problem.x0)
    assert set(result.steps) == {"secant"}
    assert cond(result.inverse_jacobian @ problem.jac(result.x)) < cond(problem.jac(result.x))


@pytest.mark.parametrize("method", SECANT_METHODS[:-1])
def test_nor_much_with_any_secant_method(method):
    problem = gallery.h_equation(200)
    result = root(problem.fun, problem.x0, method=method)
    assert cond(result.inverse_jacobian @ problem.jac(result.x)) < 1.5 * cond(problem.jac(result.x))


def hand_on(run, times, m=None, is_stored=False):
    """The size of each operator when pickled."""
    sizes = []
    for k in range(times):
        result = run(k, m)
        assert result.success
        sizes.append(len(stored := pickle.dumps(result.inverse_jacobian)))
        m = pickle.loads(stored) if is_stored else result.inverse_jacobian
    return sizes


A = gallery.convection_diffusion(8) + sp.eye_array(64)
SIDES = np.random.default_rng(0).standard_normal((300, 64))
RUNS = {
    "solve": lambda k, m: solve(A, SIDES[k], M=m, memory=12),
    "root": lambda k, m: root(lambda x: A @ x + x**3 / 9 - SIDES[k], np.zeros(64), M=m),
    "parts": lambda k, m: root(lambda z: A @ z + z.conj() / 2 - 1j * SIDES[k], np.zeros(64, complex), M=m),
    "dtypes": lambda k, m: solve(A, SIDES[k].astype("fd"[k % 2]), M=m, memory=12, rtol=1e-4),
}


@pytest.mark.parametrize(("kind", "times"), [("solve", 300), ("root", 300), ("parts", 30), ("dtypes", 40)])
def test_storage_stays_bounded(kind, times):
    sizes = hand_on(RUNS[kind], times, is_stored=kind == "solve")
    assert max(sizes[times // 2 :]) <= 1.5 * max(sizes[: times // 2])


@pytest.mark.parametrize("method", METHODS[1:])
def test_so_it_does_for_every_method_on_top_of_an_m(method):
    m = np.linalg.inv(A.toarray() + np.eye(64) / 2)
    sizes = hand_on(lambda k, m: solve(A, SIDES[k], M=m, method=method, rtol=1e-4), 24, m)
    assert max(sizes[16:]) <= 1.2 * max(sizes[:16])


def test_on_every_library(backend):
    a, b = map(backend.array, near_identity(64))
    for run in (
        lambda m: solve(a, b, M=m, memory=12),
        lambda m: root(lambda x: a @ x - b, b, M=m, memory=12, rtol=1e-6),
    ):
        m = None
        for _ in range(3):
            result = run(m)
            m = result.inverse_jacobian
        assert result.success


def test_an_operator_lets_go_of_its_matrix():
    product = Counting(A.dot)
    watch, operator = weakref.ref(product), solve(product, SIDES[0]).inverse_jacobian
    operator @ SIDES[0]
    del product
    gc.collect()
    assert watch() is None


@pytest.mark.parametrize("make", [gallery.poisson, gallery.convection_diffusion])
def test_merged_modes_pay_while_the_matrix_drifts(make):
    costs, sides = [], np.random.default_rng(0).standard_normal((8, 1600))
    for is_handed_on in (False, True):
        m = None
        for k, b in enumerate(sides):
            result = solve((make(40) + sp.diags_array(np.linspace(0, 2e-4 * k, 1600))).dot, b, M=m)
            m = result.inverse_jacobian if is_handed_on else None
        costs.append(result.njvp)
    assert costs[1] < 0.7 * costs[0]


@pytest.mark.parametrize(("side", "dt"), [(30, 0.05), (40, 0.02)])
def test_implicit_euler_steps_are_quicker_with_it(side, dt):
    costs, diffusion = [0, 0], 0.1 * (side + 1) ** 2 * gallery.poisson(side)
    for is_handed_on in (0, 1):
        u, m = np.outer(*[np.sin(np.linspace(0, 3, side)) ** 4] * 2).ravel(), None
        for _ in range(25):
            result = root(lambda v, u=u: v - u + dt * (diffusion @ v - 10 * v * (1 - v)), u, M=m, rtol=1e-8)
            u, m = result.x, result.inverse_jacobian if is_handed_on else None
            costs[is_handed_on] += result.nfev
    assert costs[1] < costs[0]


@pytest.mark.parametrize(
    ("a", "most"),
    [
        (gallery.poisson(100), 0.6),
        (gallery.helmholtz(100), 1.0),
        (gallery.helmholtz(40, 1000), 1.02),
    ],
    ids=["poisson", "helmholtz", "waves"],
)
def test_reuse_pays_or_costs_nothing(a, most):
    sides, product = np.random.default_rng(0).standard_normal((a.shape[0], 10)), Counting(a.dot)
    assert_allclose(a @ (inverse(product, like=sides[:, 0], rtol=1e-8) @ sides), sides, atol=1e-6)
    reused, product.calls = product.calls, 0
    for b in sides.T:
        solve(product, b, rtol=1e-8)
    assert reused <= most * product.calls
