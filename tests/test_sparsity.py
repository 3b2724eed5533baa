"""`jac_sparsity`: colours, the Jacobian that they give, and patterns that are wrong."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import Status, fixed_point, gallery, root
from aaa_array._problem.colouring import colour

from .backends import METHODS, Counting, load, need

BRATU = gallery.bratu(40)
PATTERN = gallery.poisson(40)


def band(n):
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize(
    ("pattern", "most"),
    [
        (band(70_000), 3),
        (PATTERN, 7),
        (sp.csr_array((5, 5)), 1),
        (sp.csr_array(np.ones((150, 150))), 150),
        (sp.random_array((300, 300), density=0.1, rng=0), 300),
    ],
)
def test_no_row_has_a_colour_twice(monkeypatch, pattern, most):
    colours = colour(pattern)
    groups = sp.csr_array((np.ones(len(colours)), (np.arange(len(colours)), colours)))
    assert (sp.csr_array(pattern != 0) @ groups).max() <= 1
    assert colours.max() < most
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")
    assert_array_equal(colour(pattern), colours)


@pytest.mark.parametrize("m", [None, "auto", "jacobi", "ilu", "lu", "amg"])
def test_every_m_works_from_f_and_its_pattern(m):
    need("pyamg")
    fun = Counting(BRATU.fun)
    result = root(fun, BRATU.x0, jac_sparsity=PATTERN, M=m)
    assert (result.success, result.nfev) == (True, fun.calls)
    assert result.nfev <= 50
    assert 0 < result.njev < result.nit  # a J serves more than one step
    assert "misses" not in result.message


@pytest.mark.parametrize("form", [sp.coo_matrix, sp.dia_array, np.asarray, lambda a: (a != 0).tolist()])
def test_forms_of_the_pattern(form):
    problem = gallery.burgers(4)
    pattern = form(gallery.poisson(4).toarray())
    result = root(
        problem.fun,
        problem.x0,
        jac_sparsity=pattern,
        method="picard",
        B0="jacobian",
        maxiter=1,
        safeguard=False,
    )
    assert_allclose(result.inverse_jacobian @ problem.jac(problem.x0).toarray(), np.eye(16), atol=1e-6)


def test_stored_zeros_count_as_entries():
    assert "misses" not in root(BRATU.fun, BRATU.x0, jac_sparsity=0.0 * PATTERN).message


def test_on_every_library(backend, dtype):
    host = (gallery.convection_diffusion(8) + sp.eye_array(64)).astype(dtype)
    a, x0 = backend.sparse(host), backend.array(np.zeros(64), dtype)
    result = root(lambda x: a @ x + x * x * x - 1, x0, jac_sparsity=a, M="lu")
    x = backend.host(result.x)
    assert (result.success, result.preconditioner, x.dtype) == (True, "lu", dtype)
    assert norm(host @ x + x**3 - 1) < 0.01
    assert "misses" not in result.message


@pytest.mark.parametrize("method", METHODS)
def test_with_every_method(method):
    problem = gallery.bratu(10, 3.0)
    assert root(problem.fun, problem.x0, jac_sparsity=gallery.poisson(10), M="ilu", method=method).success


def test_the_pattern_of_a_map_is_that_of_func():
    neighbours = (4 * sp.eye_array(1600) - PATTERN) / 4
    neighbours.eliminate_zeros()
    result = fixed_point(lambda x: neighbours @ np.tanh(x) + 1e-4, BRATU.x0, jac_sparsity=neighbours, M="lu")
    assert (result.success, "misses" in result.message) == (True, False)
    assert result.nfev < 60


def test_a_function_that_is_not_holomorphic():
    result = root(
        lambda z: PATTERN @ z + 0.01 * z.conj() + z * z / 99 - 0.01j,
        0j * BRATU.x0,
        jac_sparsity=PATTERN,
        M="lu",
    )
    assert (result.success, "misses" in result.message) == (True, False)
    assert result.nfev < 150


def test_given_products_fill_the_pattern():
    torch = load("torch").xp
    a = torch.asarray(PATTERN.toarray())
    result = root(
        lambda u: a @ u - torch.exp(u) / 500,
        torch.asarray(BRATU.x0),
        jac="autodiff",
        jac_sparsity=PATTERN,
        M="lu",
    )
    assert result.success
    assert result.njvp < 40


@pytest.mark.parametrize("m", [None, "auto", "lu"])
@pytest.mark.parametrize(
    "pattern", [band(1600), sp.eye_array(1600), sp.csr_array((1600, 1600)), sp.triu(PATTERN)]
)
def test_a_pattern_that_misses_entries_is_named_and_does_no_harm(pattern, m):
    result = root(BRATU.fun, BRATU.x0, jac_sparsity=pattern, M=m)
    assert "jac_sparsity misses entries" in result.message
    assert result.success or m is not None
    assert not result.success or norm(BRATU.fun(result.x)) <= 2e-8 * norm(BRATU.fun(BRATU.x0))


def test_entries_that_appear_only_later_are_missed_too():
    def fun(x):
        return PATTERN @ x + 2 * x * np.roll(x, 500) - 0.01

    result = root(fun, BRATU.x0, jac_sparsity=PATTERN, M="lu")
    assert (result.success, "misses" in result.message) == (True, True)


def test_a_wrong_pattern_gives_no_success_where_there_is_no_root():
    result = root(lambda x: np.roll(x, 1) ** 2 + 1, np.ones(100), jac_sparsity=sp.eye_array(100), M="auto")
    assert result.status is Status.STAGNATED


@pytest.mark.parametrize("noise", [1e-12, 1e-9])
def test_noise_is_not_blamed_on_the_pattern(noise):
    rng = np.random.default_rng(0)
    result = root(
        lambda x: BRATU.fun(x) + noise * rng.standard_normal(1600),
        BRATU.x0,
        jac_sparsity=PATTERN,
        M="lu",
        atol=1e-6,
    )
    assert (result.success, "misses" in result.message) == (True, False)


def test_nor_is_curvature():
    result = root(lambda x: PATTERN @ x + np.exp(1e5 * x) - 2, BRATU.x0, jac_sparsity=PATTERN, rtol=1e-8)
    assert (result.success, "misses" in result.message) == (True, False)


def test_a_dense_row_does_not_cost_a_colour_for_each_unknown():
    def fun(x):
        return np.append(PATTERN @ x[:-1] - x[-1] * np.exp(x[:-1]) / 41**2, x[:-1].mean() - 0.2)

    pattern = sp.block_array([[PATTERN, np.ones((1600, 1))], [np.ones((1, 1600)), None]])
    result = root(fun, np.append(BRATU.x0, 1.0), jac_sparsity=pattern, M="lu")
    assert (result.success, "misses" in result.message) == (True, False)
    assert result.nfev < 100


def test_a_dense_pattern_costs_nothing():
    problem = gallery.bratu(20)
    result = root(problem.fun, problem.x0, jac_sparsity=np.ones((400, 400)), M="auto")
    assert (result.success, result.nfev) == (True, root(problem.fun, problem.x0).nfev)


def test_differences_turn_back_at_the_edge_of_the_domain():
    def fun(x):
        return np.where(x <= 1, PATTERN @ (x - 0.5), np.nan)

    result = root(fun, np.ones(1600), jac_sparsity=PATTERN, M="lu", rtol=1e-8)
    assert result.success
    assert result.nfev < 40


def test_unknowns_of_unlike_size_get_their_own_differences():
    sizes = np.where(np.arange(1600) % 2, 1e6, 1.0)
    result = root(lambda x: BRATU.fun(x / sizes), 0.1 * sizes, jac_sparsity=PATTERN, M="lu")
    assert (result.success, "misses" in result.message) == (True, False)
    assert result.nfev < 80


def test_misuse():
    with pytest.raises(ValueError, match="jac_sparsity has shape"):
        root(BRATU.fun, BRATU.x0, jac_sparsity=band(5))
    assert root(BRATU.fun, BRATU.x0, jac=BRATU.jac, jac_sparsity=band(5), M="lu").nfev < 20
