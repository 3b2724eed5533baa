"""The short recurrence and the polynomial: when they are taken, what they cost, and when they are dropped."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Status, gallery, solve
from aaa_array._factors import small
from aaa_array._factors.recurrence import Recurrence
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.matrices import matrix_map
from aaa_array._vectors.polynomial import Polynomial, steps_for

from .backends import Counting, random_array


@pytest.fixture
def short(monkeypatch):
    """The residuals of all the updates that the short recurrence makes."""
    seen, extend = [], Recurrence.extend

    def watched(self, *args):
        norms, is_valid = extend(self, *args)
        seen.extend(norms)
        return norms, is_valid

    monkeypatch.setattr(Recurrence, "extend", watched)
    return seen


def gaussian(a, seed=0):
    return random_array(np.random.default_rng(seed), a.shape[0], a.dtype.name)


def cg_updates(a, b, **options):
    steps = []
    assert sla.cg(a, b, callback=steps.append, **options)[1] == 0
    return len(steps)


def bidiagonal(diagonal, above):
    return sp.diags_array([diagonal, np.full(len(diagonal) - 1, above)], offsets=[0, 1], format="csr")


@pytest.mark.parametrize("form", ["matrix", "callable"])
@pytest.mark.parametrize("m", [None, "diagonal", "operator"])
def test_a_hermitian_problem_takes_the_updates_of_conjugate_gradients(path, short, form, m):
    scales = sp.diags_array(np.linspace(1, 3, 1600) * np.exp(1j * np.arange(1600)))
    a = sp.csr_array(scales.conj() @ gallery.poisson(40) @ scales)
    b, jacobi = gaussian(a), sp.diags_array(1 / a.diagonal())
    given = {None: None, "diagonal": "jacobi" if form == "matrix" else jacobi, "operator": jacobi.dot}[m]
    result = solve(a if form == "matrix" else a.dot, b, M=given, rtol=1e-9)
    assert (result.success, result.nfev, result.njvp) == (True, 1, result.nit)
    assert result.nit <= cg_updates(a, b, rtol=1e-9, M=m and jacobi) + 2
    assert len(short) == result.nit - (8 if form == "matrix" and m != "operator" else 40)


@pytest.mark.parametrize("kind", ["poisson", "convection_diffusion"])
def test_every_library_takes_the_same_variant(backend, kind):
    a = getattr(gallery, kind)(36)
    b = gaussian(a)
    result = solve(backend.sparse(a), backend.array(b), rtol=1e-9)
    expected = solve(a.toarray() if backend.name == "strict" else a, b, rtol=1e-9)
    assert result.success
    assert abs(result.njvp - expected.njvp) <= 2
    assert norm(
        backend.host(result.inverse_jacobian @ backend.array(b)) - expected.inverse_jacobian @ b
    ) < 1e-3 * norm(result.x if backend.name == "numpy" else expected.x)


def test_short_residuals_with_an_m_are_true(backend):
    scales = sp.diags_array(np.geomspace(1, 100, 900))
    a, seen = sp.csr_array(scales @ gallery.poisson(30) @ scales), []
    b = gaussian(a)
    result = solve(backend.sparse(a), backend.array(b), M="jacobi", rtol=1e-8, callback=seen.append)
    assert_allclose([norm(a @ backend.host(state.x) - b) for state in seen], result.history[1:], rtol=1e-3)


def test_short_residuals_are_the_least_and_are_true(path):
    a = gallery.helmholtz(30)
    b, seen = gaussian(a), []
    result = solve(a, b, rtol=0, maxiter=60, callback=seen.append)
    assert_allclose(result.history, solve(a, b, rtol=0, maxiter=60, memory=60).history, rtol=1e-6)
    assert_allclose([norm(a @ state.x - b) for state in seen], result.history[1:], rtol=1e-8)


def test_a_saddle_point_whose_every_other_projection_is_singular(path, short):
    block = gallery.convection_diffusion(12)
    a = sp.block_array([[None, block], [block.T, None]], format="csr")
    result = solve(a, np.r_[gaussian(block), np.zeros(144)], rtol=1e-8)
    assert result.success
    assert len(short) == result.nit - 8
    assert np.isfinite(result.inverse_jacobian @ result.x).all()


def test_a_condition_number_is_not_squared(path):
    a = sp.diags_array(np.r_[1e-6, 1e-5, 1e-4, np.linspace(0.1, 10, 2000)], format="csr")
    result = solve(a, gaussian(a), rtol=1e-8)
    assert (result.success, result.nfev) == (True, 1)


@pytest.mark.parametrize("kind", ["beside outliers", "far from the source"])
def test_an_asymmetry_that_the_first_cycle_misses_ends_the_short_recurrence(path, short, kind):
    a = bidiagonal(np.r_[np.linspace(0.01, 10, 2495), 1e2, 1e3, 1e4, 1e5, 1e6], 0.01)
    b = a @ gaussian(a)
    if kind == "far from the source":
        a = gallery.helmholtz(40) + sp.diags_array(0.5j * (np.arange(1600) > 600))
        b = np.eye(1, 1600)[0]
    result = solve(a, b, rtol=1e-8, maxiter=1000)
    assert result.success
    assert 0 < len(short) < 60


def test_an_indefinite_m_keeps_the_full_memory(path, short):
    a = sp.csr_array(gallery.poisson(30) - sp.diags_array(8.0 * (np.arange(900) < 450)))
    assert solve(a, gaussian(a), M="jacobi", rtol=1e-8).success
    assert not short


def test_an_m_that_proves_indefinite_late_ends_the_short_recurrence(path, short):
    a = sp.csr_array(gallery.poisson(40) - sp.diags_array(8.0 * (np.arange(1600) > 600)))
    assert solve(a, np.eye(1, 1600)[0], M="jacobi", rtol=1e-10).success
    assert 0 < len(short) < 100


def test_large_entries_that_are_reached_late_are_not_taken_for_an_asymmetry(path, short):
    scales = sp.diags_array(np.clip(1.004 ** (np.arange(1600) - 400), 1, 40))
    result = solve(sp.csr_array(scales @ gallery.poisson(40) @ scales), np.eye(1, 1600)[0], maxiter=600)
    assert len(short) == result.nit - 8


def test_a_singular_system_ends_at_its_least_residual(path, short):
    a = gallery.poisson(40)
    a, b = sp.csr_array(a - sp.diags_array(a.sum(axis=1))), gaussian(a) + 0.1
    result = solve(a, b, rtol=1e-8)
    assert result.status is Status.STAGNATED
    assert result.residual_norm == pytest.approx(40 * abs(b.mean()), rel=1e-6)
    assert 0 < np.argmax(np.diff(short) > 0) < 200  # the rest is the search for a null vector


def test_a_small_matrix_that_defeats_the_short_recurrence_gets_the_whole_memory(path):
    a = sp.diags_array(np.geomspace(1e-9, 1, 200), format="csr")
    result = solve(a, np.ones(200), rtol=1e-6)
    assert result.success
    assert result.nit <= 3 * 200 + 1


@pytest.mark.parametrize("field", ["float64", "complex128"])
def test_the_polynomial_is_the_product_of_its_factors(field):
    roots = np.array([1.0, 2 + 1j, 2 - 1j, 3.0, 1.5 + 2j, 1.5 - 2j])
    rng, space = np.random.default_rng(0), new_space(np.zeros(0), np.dtype(field), 8)
    a, v = random_array(rng, (8, 8), field), random_array(rng, 8, field)
    steps = steps_for(roots, field == "float64", space.eps)
    polynomial = Polynomial(matrix_map(space, sp.csr_array(a)), steps)
    expected = v - np.linalg.multi_dot([np.eye(8) - a / root for root in roots]) @ v
    assert_allclose(polynomial.apply(v), expected)
    assert_allclose(a @ polynomial.preconditioned(v), expected)


@pytest.mark.parametrize("m", [None, "jacobi"])
@pytest.mark.parametrize("source", ["smooth", "point", "image"])
def test_a_long_run_takes_a_polynomial_and_counts_every_product(path, monkeypatch, m, source):
    a = sp.csr_array(gallery.convection_diffusion(50, 10) @ sp.diags_array(np.geomspace(1, 30, 2500)[::-1]))
    b = {"smooth": np.ones(2500), "point": np.eye(1, 2500, 1275)[0], "image": a @ gaussian(a)}[source]
    result, plain = solve(a, b, M=m, rtol=1e-8), solve(a, b, M=m, rtol=1e-8, memory=40)
    assert result.success
    assert result.nit < 0.5 * plain.nit
    assert result.njvp < 2.2 * plain.njvp

    class Counted(sp.csr_array):
        __matmul__ = staticmethod(Counting(a.__matmul__))

    counted = solve(Counted(a), b, M=m, rtol=1e-8)
    assert counted.njvp + counted.nfev == Counted.__matmul__.calls
    assert counted.njvp == result.njvp


@pytest.mark.parametrize(
    "kind", ["callable", "dense", "memory", "full rows", "short run", "unguarded", "small"]
)
def test_other_runs_take_one_product_an_update(kind):
    a, options = (
        gallery.convection_diffusion(32, 5),
        {"memory": {"memory": 40}, "unguarded": {"safeguard": False}},
    )
    given = {
        "callable": a.dot,
        "dense": a.toarray(),
        "full rows": a + 1e-6 * sp.random_array(a.shape, density=0.1, rng=0),
        "short run": a + 0.3 * sp.eye_array(1024),
        "small": gallery.convection_diffusion(25, 5),
    }.get(kind, a)
    result = solve(given, gaussian(given if kind == "small" else a), rtol=1e-8, **options.get(kind, {}))
    assert result.success
    assert result.njvp == result.nit > 40


def test_outlying_eigenvalues_leave_the_polynomial_stable(path):
    a = bidiagonal(np.r_[np.linspace(0.01, 10, 2495), 1e2, 1e3, 1e4, 1e5, 1e6], 0.01)
    result = solve(a, gaussian(a), rtol=1e-8)
    assert result.success
    assert result.nit < 150 < result.njvp


def test_the_order_of_the_roots_keeps_the_polynomial_accurate():
    roots, points = 1 - np.cos(np.linspace(0.1, 3.1, 24)), np.linspace(0.01, 1.99, 50, dtype="f")
    space = new_space(points, points.dtype, 50)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 50)))[0]
    matrix = matrix_map(space, (turn * points @ turn.T).astype("f"))
    expected = turn @ (1 - np.prod(1 - points[:, None] / roots, axis=1))
    for given in (roots, roots[::-1]):
        image = Polynomial(matrix, steps_for(given + 0j, True, space.eps)).apply(turn.sum(axis=1).astype("f"))
        assert norm(image - expected) < 1e-3


def test_an_unstable_polynomial_is_dropped(path, monkeypatch):
    monkeypatch.setattr("aaa_array._vectors.polynomial._STEEP", 1e300)
    a = bidiagonal(np.r_[np.linspace(0.01, 10, 2497), 1e2, 2e2, 4e2], 0.01)
    assert solve(a, gaussian(a), rtol=1e-8).success


def test_without_roots_the_full_memory_goes_on(monkeypatch):
    assert small.harmonic_ritz_values(np.eye(3, 2, -1)) is None
    monkeypatch.setattr(small, "harmonic_ritz_values", lambda t: None)
    a = gallery.convection_diffusion(40)
    result = solve(a, gaussian(a), rtol=1e-8)
    assert (result.success, result.njvp) == (True, result.nit + 16)


def test_new_scales_get_a_new_polynomial(path):
    a = sp.csr_array(
        sp.diags_array(np.where(np.arange(2500) % 500, 1, 1e-14)) @ gallery.convection_diffusion(50, 5)
    )
    x = gaussian(a)
    result = solve(a, a @ x)
    assert_allclose(result.x, x, atol=1e-4)
    assert result.nit < 120 < result.njvp < 600


def test_an_interrupted_polynomial_is_not_handed_out_as_the_inverse():
    def press_ctrl_c(state):
        if state.nit == 45:
            raise KeyboardInterrupt

    a = gallery.convection_diffusion(40)
    b = gaussian(a)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(a, b, callback=press_ctrl_c)
    assert caught.value.result.residual_norm < 1e-2 * norm(b)
    assert_allclose(caught.value.result.inverse_jacobian @ b, b)


def test_a_polynomial_that_does_not_pay_is_dropped(path, monkeypatch):
    """These roots scatter the spectrum around 0."""
    roots = -np.linspace(1, 8, 16) * np.exp(2j * np.pi * np.arange(16) / 16)
    monkeypatch.setattr(small, "harmonic_ritz_values", lambda t: roots)
    a = gallery.convection_diffusion(40).astype(complex)
    result, plain = solve(a, gaussian(a), rtol=1e-8), solve(a, gaussian(a), rtol=1e-8, memory=40)
    assert result.success
    assert plain.nit < result.nit <= plain.nit + 170


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("make", [gallery.poisson, gallery.convection_diffusion])
def test_extreme_scales_change_nothing(path, make, scale):
    a = make(36)
    b = np.column_stack((gaussian(a), gaussian(a, 1)))
    expected = solve(a, b, rtol=1e-8)
    for result in (solve(a * scale, b, rtol=1e-8), solve(a, b / scale, rtol=1e-8)):
        assert result.success
        assert abs(result.njvp - expected.njvp) <= 20
        assert_allclose(result.x * scale, expected.x, atol=1e-5)


@pytest.mark.parametrize("m", [None, "jacobi"])
@pytest.mark.parametrize(
    ("make", "peer"), [(gallery.poisson, sla.cg), (gallery.convection_diffusion, sla.gmres)]
)
def test_the_operator_helps_stands_alone_and_can_be_stored(path, make, peer, m):
    a = make(60) if peer is sla.cg else make(60, 2)
    first, second = gaussian(a), gaussian(a, 1)
    own = a.copy()
    operator = solve(own, first, M=m, rtol=1e-8).inverse_jacobian
    own.data[:] = np.nan
    assert_allclose(second @ (operator @ first), (operator.H @ second) @ first)
    assert_allclose(operator @ (first + 2 * second), operator @ first + 2 * (operator @ second), atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(operator)) @ second, operator @ second)
    plain, helped = (Counting(a.__matmul__) for _ in range(2))
    for product, given in ((plain, None), (helped, operator)):
        assert peer(sla.LinearOperator(a.shape, product, dtype=float), second, rtol=1e-8, M=given)[1] == 0
    assert helped.calls < 0.85 * plain.calls
    roughest = (-1.0) ** np.add.outer(np.arange(60), np.arange(60)).ravel()
    assert 1 < norm(operator @ (a @ roughest)) / norm(roughest) < 3


def test_the_operator_of_a_short_run_is_positive_definite_and_holds_the_step(path):
    a, b = gallery.poisson(20), np.random.default_rng(0).standard_normal(400)
    result = solve(a, b, rtol=1e-10)
    dense = result.inverse_jacobian @ np.eye(400)
    assert_allclose(dense, dense.T, atol=1e-12)
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert_allclose(dense @ b, result.x, atol=1e-7)


def test_a_span_that_closes_exactly(path, short):
    a = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(150, 150), format="csr")
    result = solve(a, np.eye(1, 150)[0], rtol=1e-12)
    assert (result.success, result.nit, len(short)) == (True, 150, 142)
    assert not solve(a, np.eye(1, 150)[0], M=sp.diags_array(1.0 * (np.arange(150) < 50))).success


@pytest.mark.parametrize(
    ("form", "field", "index", "value"),
    [
        ("csr", "indices", 3, 9),
        ("csr", "indices", 3, -1),
        ("csr", "indptr", 4, 0),
        ("csr", "indptr", 0, -2),
        ("csr", "indptr", 9, 1000),
        ("csc", "indices", 0, 10**6),
        ("bsr", "indices", 0, 9),
        ("coo", "row", 0, 9),
    ],
)
def test_a_malformed_matrix_is_refused(path, form, field, index, value):
    a = gallery.poisson(3).asformat(form)
    getattr(a, field)[index] = value
    with pytest.raises(ValueError, match=f"A is a malformed {form.upper()} matrix"):
        solve(a, np.ones(9))
