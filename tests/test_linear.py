"""The default method on A x = b, against the dense update, SciPy and direct solves."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Status, gallery, solve
from aaa_array._factors.memory import FIRST, Memory
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.matrices import matrix_map

from . import dense_methods
from .backends import METHODS, Counting, iterates, near_identity, random_array


@pytest.mark.parametrize("field", ["float64", "complex128"])
def test_steps_equal_the_dense_update(backend, field):
    a, b = near_identity(30, field)
    ours = iterates(solve, backend.array(a), backend.array(b), safeguard=False, rtol=0, maxiter=12)
    expected = list(islice(dense_methods.aaa_along_step(a, b), 12))
    assert_allclose([backend.host(x) for x in ours], expected, atol=1e-11)


@pytest.mark.parametrize("field", ["float64", "complex128"])
def test_residuals_equal_unrestarted_gmres(backend, field):
    a, b = near_identity(60, field, spread=0.7)
    expected = []
    sla.gmres(a, b, rtol=1e-14, restart=20, maxiter=1, callback=expected.append, callback_type="pr_norm")
    result = solve(backend.array(a), backend.array(b), memory=24, rtol=0, maxiter=20)
    assert_allclose(result.history[1:] / norm(b), expected, rtol=1e-7)


@pytest.mark.parametrize("memory", [None, 2, 8])
def test_every_library_and_dtype(backend, dtype, memory):
    a, b = near_identity(60, dtype)
    given = backend.array(b)
    result = solve(backend.array(a), given, memory=memory)
    assert result.success
    assert (type(result.x), result.x.dtype, result.x.device) == (type(given), given.dtype, given.device)
    assert norm(a @ backend.host(result.x) - b) <= 1.01 * np.finfo(dtype).eps ** 0.5 * norm(b)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_a_sparse_matrix(backend, dtype, method):
    a = (sp.eye_array(16) + gallery.convection_diffusion(4) / 16).astype(dtype)
    b = random_array(np.random.default_rng(0), 16, dtype)
    result = solve(backend.sparse(sp.csr_array(a)), backend.array(b), method=method, rtol=1e-4)
    assert result.success
    assert norm(a @ backend.host(result.x) - b) <= 1.01e-4 * norm(b)


@pytest.mark.parametrize("memory", [2, 12, 24])
def test_compression_keeps_the_rate_of_conjugate_gradients(memory):
    a, b = gallery.poisson(50), np.random.default_rng(0).standard_normal(2500)
    steps = []
    sla.cg(a, b, rtol=1e-8, callback=steps.append)
    result = solve(a, b, rtol=1e-8, memory=memory)
    assert result.success
    assert result.nit <= len(steps) + 2


def test_compression_beats_restarting_on_an_indefinite_matrix():
    a, b = gallery.helmholtz(40), np.random.default_rng(0).standard_normal(1600)
    product = Counting(a.__matmul__)
    sla.lgmres(sla.LinearOperator(a.shape, product, dtype=float), b, rtol=1e-8)
    result = solve(a, b, rtol=1e-8, memory=24)
    assert result.success
    assert result.nit < 0.7 * product.calls


@pytest.mark.parametrize(
    "make",
    [
        gallery.poisson,
        gallery.helmholtz,
        gallery.convection_diffusion,
        lambda side: gallery.convection_diffusion(side, 2000),
        lambda side: sp.diags_array(np.geomspace(1, 3, side**2)) @ gallery.convection_diffusion(side),
        lambda side: gallery.poisson(side) + 0.01j * sp.eye_array(side**2),
    ],
)
def test_adaptive_memory_costs_few_updates_more(make):
    a = make(182)
    b = a @ np.random.default_rng(0).standard_normal(a.shape[0])
    adaptive, full = solve(a, b, rtol=1e-6), solve(a, b, rtol=1e-6, memory=24)
    assert adaptive.success
    assert adaptive.nit <= 1.5 * full.nit
    assert adaptive.nfev <= 2


def test_a_residual_that_falls_late_is_not_taken_for_a_stall():
    n = 4000
    a = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    assert solve(a, np.ones(n), rtol=1e-6).success


def test_callback_sees_true_residuals_and_counts_add_up():
    a, b = gallery.convection_diffusion(20), np.ones(400)
    product, seen = Counting(a.__matmul__), []
    result = solve(product, b, memory=8, callback=seen.append)
    assert [state.nit for state in seen] == list(range(1, result.nit + 1))
    assert_allclose([s.residual_norm for s in seen], [norm(a @ s.x - b) for s in seen], rtol=1e-3)
    assert product.calls == result.njvp + result.nfev == result.nit + 1
    assert_allclose(result.fun, a @ result.x - b)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sla.aslinearoperator, lambda m: m.__matmul__])
def test_forms_of_the_preconditioner(form):
    a, b = near_identity(40, spread=3.0)
    result = solve(a, b, M=form(np.linalg.inv(a)))
    assert (result.success, result.nit) == (True, 1)


def test_a_preconditioner_that_is_not_quite_linear():
    a, b = gallery.poisson(20), np.ones(400)
    assert solve(a, b, M=lambda v: sla.cg(a, v, rtol=1e-2)[0], rtol=1e-10).success


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e200])
def test_extreme_scales(scale):
    a, b = near_identity(50)
    x = np.linalg.solve(a, b)
    assert_allclose(solve(a * scale, b, memory=8, rtol=1e-12).x * scale, x, atol=1e-10)
    assert_allclose(solve(a, b * scale, memory=8, rtol=1e-12).x / scale, x, atol=1e-10)


def test_singular_systems():
    a = sp.diags_array(np.linspace(0, 1, 200))
    consistent, hopeless = solve(a, a @ np.ones(200)), solve(a, np.ones(200))
    assert consistent.success
    assert hopeless.status is Status.STAGNATED
    assert hopeless.residual_norm == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("memory", [3, 10, None])
def test_a_skew_matrix_whose_projections_are_singular(memory):
    n = 40
    a = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    result = solve(a, np.ones(n), memory=memory)
    assert result.residual_norm == pytest.approx(norm(a @ result.x - 1))
    assert result.success or memory is not None


def test_several_right_hand_sides_share_their_slow_modes(backend):
    a, b = gallery.poisson(20), np.random.default_rng(0).standard_normal((400, 3))
    together = solve(backend.sparse(a), backend.array(b), rtol=1e-8)
    assert together.success
    assert (norm(a @ backend.host(together.x) - b, axis=0) <= 1e-8 * norm(b, axis=0)).all()
    assert together.nit < sum(solve(a, column, rtol=1e-8).nit for column in b.T)


def test_one_failed_column_fails_the_solve():
    result = solve(np.diag([1.0, 0.0]), np.eye(2)[:, ::-1])
    assert not result.success
    assert_allclose(result.x[:, 1], [1, 0])


def test_stopping_ends_all_the_columns_and_keeps_those_solved():
    a, b = gallery.poisson(10), np.random.default_rng(0).standard_normal((100, 3))
    first = solve(a, b[:, 0])
    for ending in (StopIteration, KeyboardInterrupt):
        calls = iter(range(first.nit + 5))

        def callback(state, calls=calls, ending=ending):
            if next(calls, None) is None:
                raise ending

        try:
            result = solve(a, b, callback=callback)
        except KeyboardInterrupt as interrupt:
            result = interrupt.result
        assert (result.status, result.nit) == (Status.STOPPED, first.nit + 6)
        assert_allclose(result.x[:, 0], first.x)
        assert not result.x[:, 2].any()


@pytest.mark.parametrize(
    "a", [np.array([[3.0]]), np.array([[3]]), sp.csr_array([[3.0]]), np.array([[3.0]]).dot]
)
def test_a_precise_matrix_is_not_rounded_into_success(a):
    result = solve(a, np.ones(1, "f"), rtol=1e-10)
    assert (result.success, result.x.dtype) == (False, np.float32)


def test_the_directions_stay_orthogonal_though_their_lengths_are_seldom_read(portable):
    a = gallery.poisson(20) + 20 * sp.eye_array(400)  # each product cancels two digits of its square
    space = new_space(np.zeros(0), np.dtype(float), 400)
    memory, product = Memory(space, 40), matrix_map(space, a)
    memory.start_cycle(np.cos(np.arange(400.0) ** 2))
    for _ in range(30):
        memory.extend(product, 1, np.inf)
    assert_allclose(
        memory.rows.gram(FIRST, FIRST + 30, memory.rows, FIRST, FIRST + 30), np.eye(30), atol=1e-6
    )
