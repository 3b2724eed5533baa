"""The paper's methods and its rivals, against dense transcriptions, theorems and published counts."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose

from aaa_array import fixed_point, gallery, methods, root, solve
from benchmarks.problems import read_libsvm

from . import dense_methods as dense
from .backends import SECANT_METHODS, iterates, near_identity, shared

N, STEPS = 5, 9
VARIANTS = ["aaa-greedy", "aaa-random"]


def transcription(method, fun, jac, x0, b0, memory):
    draws = np.random.default_rng(7)
    return {
        "aaa-greedy": dense.algorithm_1(fun, jac, x0, b0, dense.greedy),
        "aaa-random": dense.algorithm_1(fun, jac, x0, b0, lambda r: draws.standard_normal(len(r))),
        "anderson1": dense.anderson(fun, x0, inv(b0), memory, type_one=True),
        "anderson2": dense.anderson(fun, x0, inv(b0), memory, type_one=False),
        "anderson-safe": dense.anderson_safe(lambda x: inv(b0) @ fun(x), x0, memory),
        "broyden1": dense.broyden(fun, x0, inv(b0), good=True),
        "broyden2": dense.broyden(fun, x0, inv(b0), good=False),
        "picard": dense.picard(fun, x0, inv(b0)),
    }[method]


def cubic(a, b):
    return (lambda x: a @ x + x * x * x / 10 - b), (lambda x: a + np.diag(0.3 * x**2))


@pytest.mark.parametrize("method", VARIANTS + SECANT_METHODS)
@pytest.mark.parametrize("field", ["float64", "complex128"])
@pytest.mark.parametrize("start", ["number", "matrix"])
def test_iterates_match_the_formulas_past_n_steps(backend, method, field, start):
    a, b = near_identity(N, field)
    b0 = 2 * (np.eye(N) if start == "number" else near_identity(N, field, 0.2, seed=1)[0])
    fun, jac = cubic(a, b)
    memory = 3 if "anderson" in method else N
    expected = list(islice(transcription(method, fun, jac, 0 * b, b0, memory), STEPS))
    ours = iterates(
        root,
        cubic(backend.array(a), backend.array(b))[0],
        backend.array(0 * b),
        method=method,
        jac=lambda x: backend.array(jac(backend.host(x))),
        B0=2 if start == "number" else backend.array(b0),
        memory=memory,
        safeguard=False,
        rtol=0,
        maxiter=STEPS,
        rng=7,
    )
    assert_allclose([backend.host(x) for x in ours], expected, atol=1e-9)


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("field", ["float64", "complex128"])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_limited_list_matches_until_it_is_full(backend, method, field, form):
    (a, b), b0 = near_identity(20, field), near_identity(20, field, 0.2, seed=1)[0]
    fun, jac = cubic(a, b / 2)
    convert = backend.array if form == "dense" else lambda m: backend.sparse(sp.csr_array(m))
    ours = iterates(
        root,
        cubic(backend.array(a), backend.array(b / 2))[0],
        backend.array(0 * b),
        method=method,
        jac=lambda x: convert(jac(backend.host(x))),
        B0=convert(b0),
        memory=6,
        safeguard=False,
        maxiter=7,
        rng=7,
    )
    expected = list(islice(transcription(method, fun, jac, 0 * b, b0, 6), 7))
    assert_allclose([backend.host(x) for x in ours], expected, atol=1e-9)


@pytest.mark.parametrize("method", ["anderson1", "anderson2", "anderson-safe"])
def test_long_runs_match_through_changes_of_basis(method):
    problem = gallery.bratu(12, 3.0)
    ours = iterates(root, problem.fun, problem.x0, method=method, B0=4, memory=2, safeguard=False, maxiter=25)
    expected = transcription(method, problem.fun, None, problem.x0, 4 * np.eye(144), 2)
    assert_allclose(ours, list(islice(expected, 25)), atol=1e-7)


@pytest.mark.parametrize("constants", [{"D": 0.5}, {"theta0": 0.9}, {"tau": 0.6}, {"D": 0.5, "weight": 0.5}])
def test_each_branch_of_anderson_safe(constants):
    problem = gallery.elastic_net(20)
    ours = iterates(
        root, problem.fun, problem.x0, method=methods.AndersonSafe(**constants), safeguard=False, maxiter=30
    )
    expected = list(islice(dense.anderson_safe(problem.fun, problem.x0, **constants), 30))
    assert_allclose(ours, expected, atol=1e-8)
    assert not np.allclose(ours, list(islice(dense.anderson_safe(problem.fun, problem.x0), 30)), atol=1e-6)


def test_damping_scales_the_picard_step():
    ours = iterates(fixed_point, np.cos, np.ones(1), method=methods.Picard(damping=0.5), maxiter=5)
    assert_allclose(ours, list(islice(dense.picard(lambda x: x - np.cos(x), np.ones(1), np.eye(1) / 2), 5)))


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("n", [3, 12, 30])
def test_n_step_convergence(method, n):
    a, b = near_identity(n, spread=0.9)
    result = solve(a, b, method=method, B0=1, safeguard=False, rtol=1e-10)
    assert result.success
    assert result.nit <= n + 1


@pytest.mark.parametrize("method", VARIANTS)
def test_the_model_approaches_the_jacobian(method):
    n = 8
    a, b = near_identity(n, spread=0.9)

    def error(k, seed):
        result = solve(a, b, method=method, B0=1, safeguard=False, rtol=0, maxiter=k + 1, rng=seed)
        return norm(inv(result.inverse_jacobian @ np.eye(n)) - a) ** 2

    for k in range(1, n + 1):
        mean = np.mean([error(k, seed) for seed in range(30 if method == "aaa-random" else 1)])
        assert mean <= (1 - k / n) * norm(np.eye(n) - a) ** 2 + 1e-20


@pytest.mark.parametrize("method", VARIANTS)
def test_mushrooms(method):
    problem = gallery.logistic_regression(*read_libsvm(shared("data/libsvm/mushrooms")))
    for b0, steps in (("jacobian", 20), (1, 120)):
        assert root(
            problem.fun, problem.x0, method=method, jac=problem.jac, B0=b0, rtol=1e-10, maxiter=steps
        ).success


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("seed", range(20))
def test_elastic_net_with_the_safeguard(method, seed):
    problem = gallery.elastic_net(rng=seed)
    options = {"jac": problem.jac, "B0": "jacobian", "rtol": 1e-10, "maxiter": 400, "rng": seed}
    assert root(problem.fun, problem.x0, method=method, **options).success


def test_toth_and_kelleys_counts():
    problem = gallery.h_equation(512, 0.99)
    options = {
        "method": "anderson2",
        "B0": 1,
        "safeguard": False,
        "atol": 1e-8 + 1e-8 * norm(problem.fun(problem.x0)),
    }
    assert [root(problem.fun, problem.x0, memory=m, **options).nfev for m in range(1, 7)] == [
        11,
        10,
        10,
        11,
        12,
        12,
    ]


@pytest.mark.parametrize("memory", [1, 2])
def test_an_update_that_would_make_the_model_singular(memory):
    a = np.array([[0.0, 0.0], [0.0, 1.0]]) + np.array([[0.0, 2.0], [-1.0, 0.0]])  # greedy takes e2 first
    result = solve(a, [1.0, 2.0], method="aaa-greedy", B0=1, safeguard=False, memory=memory, maxiter=30)
    assert np.isfinite(result.inverse_jacobian @ np.eye(2)).all()
    assert result.success or memory == 1


@pytest.mark.parametrize("method", VARIANTS)
def test_matrix_free_with_a_low_rank_difference(backend, method):
    rng, n = np.random.default_rng(0), 3000
    left, right = (backend.array(m) for m in rng.standard_normal((2, n, 4)) / np.sqrt(n))
    result = root(
        lambda x: x + 3 * left @ (right.T @ x) - 1,
        backend.array(np.zeros(n)),
        jvp=lambda x, v: v + 3 * left @ (right.T @ v),
        vjp=lambda x, v: v + 3 * right @ (left.T @ v),
        method=method,
        B0=1,
        rtol=1e-10,
    )
    assert result.success
    assert result.nit <= 5
    assert result.nvjp <= result.nit * (np.log(n) + 2 if method == "aaa-greedy" else 1)


@pytest.mark.parametrize("method", [*VARIANTS, "broyden1", "broyden2"])
def test_compression_keeps_what_matters(method):
    """A few large errors in B0 stay corrected while many small ones pass through the memory."""
    diagonal = np.r_[20.0, -15.0, 9.0, np.linspace(0.6, 1.4, 197)]
    result = solve(
        sp.diags_array(diagonal), np.ones(200), method=method, B0=1, memory=8, rtol=1e-10, maxiter=150
    )
    assert result.success
    assert result.nit > 8


@pytest.mark.parametrize("method", VARIANTS)
def test_m_alone_preconditions_the_system(method):
    problem, m = gallery.bratu(8), gallery.fast_poisson(8)
    for preconditioner in (m, m.matvec):  # the second has no adjoint
        result = root(problem.fun, problem.x0, method=method, jac=problem.jac, M=preconditioner)
        assert result.success
        assert result.nit < 40


@pytest.mark.parametrize("method", VARIANTS)
def test_no_transpose_above_the_limit(method):
    with pytest.raises(ValueError, match=r"2000.*jac.*vjp"):
        root(lambda x: pytest.fail("work was done"), np.ones(2001), method=method)
    with pytest.raises(ValueError, match=r"2000.*jac.*vjp"):
        solve(lambda v: v * np.arange(1, 2002), np.ones(2001), method=method)
