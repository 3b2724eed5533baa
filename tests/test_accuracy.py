"""With no tolerance given, a success is accurate or as good as the precision allows, by every entry point."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, spsolve

from aaa_array import Status, batch, fixed_point, gallery, inverse, root, solve

from . import scaled_problems
from .backends import load
from .models import reaction_chain, rod, smoother

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of overflow in the problems themselves


def heated_ends(n):
    b = np.zeros(n, "f")
    b[[0, -1]] = 20
    return b


@pytest.mark.parametrize("form", ["double", "single", "operator", "torch"])
def test_a_rod_in_single_precision_is_heated_through(form):
    a, b = rod(1000).astype("d" if form == "double" else "f"), heated_ends(1000)
    backend = load("torch" if form == "torch" else "numpy")
    a = aslinearoperator(a) if form == "operator" else backend.sparse(a) if form == "torch" else a
    result = solve(a, backend.array(b, "float32"))
    assert result.success
    assert_allclose(backend.host(result.x), 20, rtol=1e-2)


def test_so_is_a_longer_one_whose_solve_is_begun_again():
    result = solve(aslinearoperator(rod(2000).astype("f")), heated_ends(2000))
    assert not result.success or result.x == pytest.approx(20, rel=1e-2)


@pytest.mark.parametrize(("entry", "n"), [("root", 2000), ("root", 4500), ("batch", 500), ("batch", 1000)])
def test_so_is_one_that_is_posed_as_a_residual(entry, n):
    a, b = rod(n).astype("f"), heated_ends(n)
    if entry == "root":
        result = root(lambda x: a @ x - b, 0 * b)
    else:
        result = batch.root(lambda x: (a @ x.T).T - b, 0 * b[None])
    assert not result.success or result.x == pytest.approx(20, rel=1e-2)
    assert result.success or n != 2000


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_a_small_residual_beside_a_large_condition_number(form):
    a = np.array([[1, 1], [1, 1 + 1e-10]])
    result = solve(form(a), a @ [2.0, 0])
    assert result.success
    assert_allclose(result.x, [2, 0], atol=1e-4)


@pytest.mark.parametrize("seed", range(8, 14))
def test_a_last_step_in_the_fast_modes_does_not_hide_the_error_in_the_slow_ones(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(16, 16)))[0]
    a, answer = turn * np.geomspace(1, np.finfo(float).eps ** 0.4, 16) @ turn.T, rng.normal(size=16)
    b = a @ answer
    assert_allclose(root(lambda x: a @ x - b, np.zeros(16), memory=6).x, answer, atol=1e-4)


def test_rounding_errors_as_large_as_b_are_no_success():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        a, b = (turn * np.geomspace(1, 1e-9, 3) @ turn.T).astype("f"), rng.normal(size=3).astype("f")
        result = solve(a, b, M="lu")
        assert not result.success or result.residual_norm < 0.2 * np.linalg.norm(b)


@pytest.mark.parametrize(("stiffness", "dtype"), [(1e8, "d"), (1e5, "f"), (1e7, "f")])
def test_a_residual_that_rounding_keeps_above_the_target(stiffness, dtype):
    a, signal = smoother(1000, stiffness)
    b = signal.astype(dtype)
    result = solve(a, b, M="auto")
    assert (result.success, result.x.dtype) == (True, dtype)
    assert "as good as the precision allows" in result.message
    assert_allclose(result.x, spsolve(a, b.astype("d")), atol=1e-6)
    assert_allclose(result.fun, a @ result.x - b, rtol=1e-5, atol=1e-6)
    assert not solve(a, b, M="auto", rtol=float(np.finfo(dtype).eps) ** 0.5).success


def test_an_inverse_and_its_adjoint_may_also_need_double_precision():
    a, signal = smoother(1000, 1e7)
    a, b = sp.csr_array(a + sp.eye_array(1000, k=1) / 2), signal.astype("f")
    operator = inverse(a, like=b, M="lu")
    assert_allclose(operator @ b, spsolve(a, b.astype("d")), atol=1e-6)
    assert_allclose(operator.H @ b, spsolve(a.T.tocsr(), b.astype("d")), atol=1e-6)


def test_a_nonlinear_residual_at_the_floor_of_single_precision():
    a, exact = gallery.poisson(100).astype("f"), root((problem := gallery.bratu(100, 1.0)).fun, problem.x0).x
    result = root(lambda u: a @ u - np.exp(u) / 101**2, np.zeros(10**4, "f"), jac_sparsity=a, M="lu")
    assert result.success
    assert_allclose(result.x, exact, atol=1e-3 * exact.max())


def test_an_operator_does_not_hide_its_small_equations():
    a = sp.diags_array([1e9, 1, 1e-6]) @ (np.eye(3) + 0.3)
    result = solve(aslinearoperator(a), a @ [1.0, 2, 3])
    assert result.success
    assert_allclose(result.x, [1, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_ill_conditioned_systems_are_solved_or_refused(dtype):
    outcomes = Counter(scaled_problems.outcome(seed, "ill-conditioned", dtype)[1] for seed in range(100))
    assert not outcomes["wrong"]
    assert outcomes["solved"] >= 90


@pytest.mark.parametrize("kind", ["root", "map", "linear", "no root", "inconsistent"])
def test_scaled_problems_in_single_precision(kind):
    seeds = range(20 if kind in ("no root", "inconsistent") else 60)
    outcomes = Counter(scaled_problems.outcome(seed, kind, "float32")[1] for seed in seeds)
    assert not outcomes["missed"]
    assert outcomes["wrong"] <= (
        kind == "no root"
    )  # an unknown out of the equations' sight: see docs/limits.md


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("kind", ["root", "map", "no root"])
def test_scaled_batches_in_single_precision(kind, n):
    outcomes = Counter(
        scaled_problems.batch_outcomes(range(12 if kind == "no root" else 40), kind, n, "float32")
    )
    assert not outcomes["wrong"]
    assert outcomes["missed"] <= 1


# One test for a batch and for a single system


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}])
def test_both_see_that_x_runs_away(options):
    assert root(lambda x: x**-0.5, 1.0, **options).status is Status.DIVERGED
    assert batch.root(lambda x: x**-0.5, [1.0], **options).status[0] is Status.DIVERGED


def test_both_see_a_root_that_is_only_far_away():
    assert root(lambda x: 1 / x - 1e-20, 1.0).x == pytest.approx(1e20)
    assert root(lambda x: 1 / x - 1e-20, 1.0, rtol=1e-8).success
    assert batch.root(lambda x: 1 / x - 1e-20, [1.0], rtol=1e-8).success[0]


@pytest.mark.parametrize(("centre", "power"), [(3, 2), (1, 3), (1e3, 4)])
def test_both_reach_a_multiple_root(centre, power):
    for result in (
        root(lambda x: (x - centre) ** power, 0.0),
        batch.root(lambda x: (x - centre) ** power, [0.0]),
    ):
        assert result.success
        assert result.x == pytest.approx(centre, rel=1e-10)


# What the test costs


def test_the_steps_of_an_easy_run_are_evidence_enough():
    problem = gallery.h_equation(20, 0.5)
    assert root(problem.fun, problem.x0).nfev == root(problem.fun, problem.x0, rtol=1.49e-8).nfev


def test_a_well_conditioned_solve_costs_what_it_would_with_a_tolerance():
    a = gallery.poisson(30) + sp.eye_array(900)
    free, given = solve(a, np.ones(900)), solve(a, np.ones(900), rtol=1.49e-8)
    assert (free.nfev, free.njvp) == (given.nfev, given.njvp)


# A tolerance for each equation


@pytest.mark.parametrize("method", ["aaa", "anderson2", "broyden1"])
def test_each_equation_meets_its_own_atol(backend, method):
    fun, x0 = reaction_chain(8)
    atol = np.geomspace(1e-9, 1e-14, 8)
    result = root(
        lambda y: backend.array(fun(backend.host(y))),
        backend.array(x0),
        atol=backend.array(atol),
        method=method,
    )
    assert result.success
    assert (abs(backend.host(result.fun)) <= atol).all()


def test_an_atol_for_each_equation_sets_their_scales():
    def fun(v):
        return [1e9 * (v[0] ** 2 - 2), 1e-12 * (np.exp(v[1]) - 2)]

    result = root(fun, [1.0, 3.0], atol=[1e-5, 1e-22])
    assert result.success
    assert result.x == pytest.approx([2**0.5, np.log(2)], rel=1e-9)
    assert not root(lambda v: [v[0] - 1, v[1] ** 2 + 1e-6], [0.0, 1.0], atol=[1, 1e-7]).success


def test_it_broadcasts_to_the_start_and_rtol_is_then_for_each_equation():
    goal = np.arange(1.0, 7).reshape(2, 3)
    result = fixed_point(lambda x: x - (x**3 - goal) / 30, np.ones((2, 3)), atol=[1e-3, 1e-8, 1e-13])
    assert (abs(result.fun) <= [1e-3, 1e-8, 1e-13]).all()
    result = root(lambda v: [1e9 * (v[0] - 1), v[1] ** 3 - 2], [0.0, 3.0], atol=[0, 0], rtol=1e-6)
    assert result.success
    assert abs(result.fun[1]) <= 25e-6


def test_it_bounds_the_modulus_of_a_complex_equation():
    result = root(lambda z: z + np.conj(z) ** 2 / 9 - [1j, 1 + 1j], np.zeros(2, complex), atol=[1e-4, 1e-12])
    assert result.success
    assert (abs(result.fun) <= [1e-4, 1e-12]).all()


def test_with_no_axes_it_is_a_number():
    assert_array_equal(root(np.sin, [3.0, 3.1], atol=np.array(1e-3)).x, root(np.sin, [3.0, 3.1], atol=1e-3).x)


@pytest.mark.parametrize("atol", [[1e-3] * 3, [1e-3, -1], [1e-3, np.nan], [1j, 1]])
def test_a_wrong_one_is_named(atol):
    with pytest.raises(ValueError, match="atol"):
        root(lambda x: pytest.fail("work was done"), np.ones(2), atol=atol)
