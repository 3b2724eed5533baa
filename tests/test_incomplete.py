"""M="ilu0"."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import gallery, preconditioner, root, solve

from .backends import random_array
from .matrices import curl_curl, diffusion, line, products, shuffled, star

pytestmark = pytest.mark.usefixtures("kernels")


def by_the_book(a):
    """L U, from an elimination that drops whatever falls outside the pattern."""
    factors, pattern = a.toarray(), a.toarray() != 0
    for k in range(len(factors)):
        factors[k + 1 :, k] /= factors[k, k]
        factors[k + 1 :, k + 1 :] -= (
            np.outer(factors[k + 1 :, k], factors[k, k + 1 :]) * pattern[k + 1 :, k + 1 :]
        )
    return (np.tril(factors, -1) + np.eye(len(factors))) @ np.triu(factors)


@pytest.mark.parametrize("kind", ["general", "Hermitian", "hub"])
def test_the_factors_are_those_of_the_textbook(dtype, kind):
    rng = np.random.default_rng(0)
    dense = random_array(rng, (150, 150), dtype) * (rng.random((150, 150)) < 0.02)
    if kind == "hub":
        dense[0], dense[:, 0] = random_array(rng, (2, 150), dtype) / 3
    a = sp.csr_array(
        (dense + dense.conj().T if kind == "Hermitian" else dense) + 12 * np.eye(150), dtype=dtype
    )
    m = preconditioner(a, "ilu0")
    assert m.dtype == dtype
    assert_allclose(m @ by_the_book(a), np.eye(150), atol=1e-5)


def test_a_hermitian_matrix_has_one_triangle_and_a_positive_m():
    m = preconditioner(diffusion(12, 2), "ilu0")
    dense = m @ np.eye(144)
    assert m._map.triangles.lower is m._map.triangles.upper
    assert_allclose(dense, dense.T, atol=1e-13)
    assert np.linalg.eigvalsh(dense)[0] > 0


def test_a_negative_pivot_is_cured_by_a_shift():
    kershaw = sp.csr_array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    assert np.linalg.eigvalsh(by_the_book(kershaw))[0] < 0
    for a in (kershaw, curl_curl(6)):
        assert np.linalg.eigvalsh(preconditioner(a, "ilu0") @ np.eye(a.shape[0]))[0] > 0


def test_unstable_substitutions_are_cured_by_a_shift():
    a = sp.csr_array(gallery.poisson(60) * (1 + 1e-3j) - 1.5 * sp.eye_array(3600))
    assert norm(preconditioner(a, "ilu0") @ np.ones(3600)) < 1e5


def test_a_zero_pivot_is_replaced():
    a = line(50).tolil()
    a[0, 0] = a[-1, -1] = 1
    assert solve(a.tocsr(), a @ np.arange(50.0), M="ilu0").nit <= 2


def test_constraints_go_last_in_any_order():
    a = gallery.stokes(16)
    assert products(a[::-1][:, ::-1], "ilu0") < 1.3 * products(a, "ilu0") < 0.5 * products(a, None)


def test_a_hub_is_not_read_for_each_of_its_neighbours():
    """That would take 10^11 steps."""
    assert products(star(500_000) + sp.eye_array(500_000), "ilu0") < 15


def test_ilu0_on_every_library(backend, monkeypatch):
    monkeypatch.delenv("AAA_ARRAY_PORTABLE", raising=False)
    host = shuffled(gallery.convection_diffusion(12))
    result = solve(backend.sparse(host), backend.array(np.ones(144)), M="ilu0", rtol=1e-8)
    assert (result.preconditioner, result.nit < 30) == ("ilu0", True)
    assert_allclose(host @ backend.host(result.x), 1, atol=1e-6)


def test_ilu0_in_root():
    problem = gallery.burgers(30)
    for given in ({"jac": problem.jac}, {"jac_sparsity": gallery.poisson(30)}):
        result = root(problem.fun, problem.x0, M="ilu0", **given)
        assert (result.success, result.preconditioner) == (True, "ilu0")
        assert result.njvp < 0.5 * root(problem.fun, problem.x0, **given).njvp


def test_without_the_kernels_the_name_says_why_it_is_missing(monkeypatch, built):
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")
    with pytest.raises(ImportError, match=r"compiled kernels.*C\+\+ compiler"):
        solve(line(9), np.ones(9), M="ilu0")
    assert solve(line(20_000), np.ones(20_000), M="auto", rtol=1e-6).success
    assert "ilu0" not in built
