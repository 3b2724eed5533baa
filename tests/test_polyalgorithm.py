"""The work of the default method, counted. Each of its attempts has a problem here that needs it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Accelerator, Status, fixed_point, gallery, methods, root, solve
from aaa_array._methods.default.attempts import Attempt, Origin, Progress
from aaa_array._methods.default.dense import DoglegPath
from aaa_array._methods.default.picard import Picard
from aaa_array._methods.default.setting import Advance
from aaa_array._problem.point import Point

from . import scaled_problems
from .backends import Counting
from .models import plateau, rod, valleys

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of overflow in the problems themselves


def picard_iteration(func, x, tolerance=1e-9):
    """Its end, and the evaluations that it took."""
    count = 1
    while norm((following := func(x)) - x) > tolerance:
        x, count = following, count + 1
    return x, count


def singular_chain(x):
    index = np.arange(1, x.size + 1)
    return index * x**3 / 3 + (np.append(x[1:], 0) ** 2 - (index > 1) * x**2) / 2


# Maps


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [gallery.lasso, gallery.gaussian_mixture, gallery.markov_chain])
def test_a_map_ends_where_picard_iteration_does_and_sooner(make, seed):
    problem = make(rng=seed)
    expected, count = picard_iteration(problem.func, problem.x0)
    result = fixed_point(problem.func, problem.x0)
    assert result.success
    assert result.nfev < count
    assert_allclose(np.sort(result.x), np.sort(expected), atol=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("secant_steps", [True, False])
def test_a_free_constant_does_not_drift(seed, secant_steps):
    problem, method = gallery.sinkhorn(rng=seed), methods.AAA(secant_steps=secant_steps)
    result = fixed_point(problem.func, problem.x0, method=method, atol=1e-6, maxfev=600)
    assert result.success or not secant_steps
    assert abs(result.x.mean()) < result.x.std()


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_conserved_total_is_kept(has_jac):
    moves = np.random.default_rng(0).random((10, 10)) ** 20 + np.eye(10)
    moves /= moves.sum(axis=1, keepdims=True)
    result = fixed_point(lambda p: p @ moves, np.full(10, 0.1), jac=(lambda p: moves.T) if has_jac else None)
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-10)


def test_a_total_is_kept_through_a_long_linear_solve():
    def queue(p):
        flow = 0.3 * p[:-1] - 0.4 * p[1:]
        return p - np.diff(flow, prepend=0, append=0)

    result = fixed_point(queue, np.full(100, 0.01), atol=1e-7)
    assert (result.success, "tangent" in result.steps) == (True, True)
    assert result.x.sum() == pytest.approx(1, abs=1e-7)


def wells(seed, n=20):
    """Gradient descent with 2^n minima and many more saddles, and the coordinates in which they are +-1."""
    rng = np.random.default_rng(seed)
    turn, depths = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.uniform(0.01, 0.1, n)

    def jac(x):
        return np.eye(n) - turn.T * (depths * (3 * (turn @ x) ** 2 - 1)) @ turn

    return (
        lambda x: x - turn.T @ (depths * ((turn @ x) ** 3 - turn @ x)),
        jac,
        rng.standard_normal(n) / 3,
        turn,
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("way", ["default", "jac", "anderson2"])
def test_a_map_does_not_end_at_a_saddle(seed, way):
    func, jac, x0, turn = wells(seed)
    result = fixed_point(func, x0, **{"default": {}, "jac": {"jac": jac}}.get(way, {"method": way}))
    assert_allclose(abs(turn @ result.x), 1, rtol=1e-5)


def test_newton_steps_see_one_stretched_mode_among_many():
    rates = np.linspace(0.05, 0.4, 6)

    def jac(x):
        return np.diag(1 + rates * (1 - 3 * x**2))

    result = fixed_point(lambda x: x + rates * x * (1 - x**2), [1e-3, *[1.003] * 5], jac=jac)
    assert_allclose(result.x, 1)


def test_a_large_map_with_only_a_repelling_point():
    a = gallery.helmholtz(30)
    assert fixed_point(lambda x: x - (a @ x - 1) / 4, np.zeros(900), rtol=1e-8, maxfev=500).success


def test_a_plateau_is_crossed_with_growing_steps():
    result = fixed_point(lambda x: x + np.clip(1e6 - x, -1, 1), np.zeros(5))
    assert result.success
    assert result.nfev < 150


def test_a_map_that_only_picard_iteration_solves():
    def cascade(x):
        return np.r_[0.3, 1 - 2 * np.clip(x[:-1], -1, 1) ** 2]

    result = fixed_point(cascade, np.zeros(60))
    assert result.success
    assert result.nfev < 400


def test_a_map_whose_picard_step_overshoots():
    problem = gallery.bratu(10)
    assert fixed_point(lambda u: u - 1e4 * problem.fun(u), problem.x0, maxfev=100).success


@pytest.mark.parametrize("method", ["aaa", "anderson1", "anderson2", "broyden1", "broyden2"])
@pytest.mark.parametrize("slope", [1.01, 2.0])
def test_few_picard_steps_where_picard_iteration_diverges(method, slope):
    func = Counting(lambda x: slope * (x - 1) + 1)
    if method != "aaa":
        accelerator, x = Accelerator(method), np.zeros(3)
        while norm((value := func(x)) - x) > 1e-10 and func.calls < 150:
            x = accelerator.step(x, value)
        assert_allclose(x, 1)
    result = fixed_point(func, np.zeros(3), method=method, maxfev=250)
    assert result.success
    assert result.steps["plain"] < 200


# Residuals


def test_a_good_preconditioner_is_used_well():
    problem = gallery.burgers(100)
    assert root(problem.fun, problem.x0, M=gallery.fast_poisson(100), rtol=1e-8, maxfev=40).success


@pytest.mark.parametrize("m", [None, "lu"])
def test_an_old_jacobian_is_used_while_it_serves(m):
    problem = gallery.bratu(30, 3.0)
    result = root(problem.fun, problem.x0, jac=problem.jac, M=m)
    assert result.success
    assert result.njev <= result.nit / 2


def test_a_linear_problem_takes_one_solve():
    a, b = gallery.poisson(40), np.random.default_rng(0).standard_normal(1600)
    result = root(lambda x: a @ x - b, 0 * b, rtol=1e-5, method=methods.AAA(secant_steps=False))
    assert result.success
    assert result.nfev <= solve(a, b, rtol=1e-5).nit + 15


def test_a_warm_start_costs_half_of_a_cold_one():
    problem = gallery.bratu(50)
    cold = root(problem.fun, problem.x0)
    warm, nearby = root(problem.fun, cold.x), root(gallery.bratu(50, 6.001).fun, cold.x)
    assert (warm.success, nearby.success) == (True, True)
    assert warm.nfev <= cold.nfev / 2
    assert nearby.nfev < cold.nfev


def test_a_singular_root():
    assert root(singular_chain, np.ones(1000), maxfev=1000).success


def test_a_hopeless_run_ends_soon():
    result = root(lambda x: x**2 + 1, np.ones(100))
    assert result.status is Status.STAGNATED
    assert result.nfev <= 1000


@pytest.mark.parametrize("n", [51, 5000])
def test_graded_equations_are_scaled(n):
    assert root(lambda x: np.logspace(0, 6, n) * x - 1, np.zeros(n), rtol=1e-8, maxfev=60).success


def test_the_dogleg_takes_over_once_products_have_cost_as_much():
    answer = np.random.default_rng(1).standard_normal((9, 9))
    result = root(lambda x: x @ x - answer @ answer, 0.6 * answer, rtol=1e-9, maxfev=500)
    assert result.success


def test_full_newton_steps_cut_across_a_valley():
    assert root(lambda x: [1 - x[0], 10 * (x[1] - x[0] ** 2)], [-120.0, 100.0], atol=1e-8, maxfev=40).success


def test_a_dogleg_whose_slope_is_lost_in_rounding():
    rng = np.random.default_rng(0)
    for _ in range(50):
        left = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        path = DoglegPath(left[:, :2] @ rng.standard_normal((2, 3)), left[:, 2])
        assert norm(path.step(1e-30)) <= 1.001e-30


def test_the_dogleg_goes_back_to_the_start():
    def trigonometric(x):
        return 10 - np.cos(x).sum() + np.arange(1, 11) * (1 - np.cos(x)) - np.sin(x)

    assert root(trigonometric, np.ones(10), atol=1e-8, maxfev=600).success


def test_uneven_units_are_scaled_before_the_first_step():
    assert (
        sum(scaled_problems.attempt(scaled_problems.draw(seed, "root")).nfev for seed in (10, 15, 21)) < 300
    )


def test_strong_convection_needs_the_transient():
    problem = gallery.burgers(40, 70)
    assert root(problem.fun, problem.x0, rtol=1e-8, maxfev=900).success


@pytest.mark.parametrize("n", [100, 1500])
def test_newton_steps_go_back_to_the_start(n):
    assert root(singular_chain, np.ones(n), rtol=1e-8, maxfev=2000).success


def test_scales_from_a_far_start_are_renewed():
    def brown(x):
        return np.r_[x[:-1] + x.sum() - 11, x.prod() - 1]

    assert root(brown, np.full(10, 50.0), atol=1e-8, maxfev=300).success


def test_a_step_is_limited_until_it_has_earned_more():
    seen = []
    result = root(lambda x: seen.append(abs(x)) or np.exp(x) - 1e6, 0.0, jac=np.exp)
    assert result.success
    assert max(seen) < 200
    assert root(lambda x: x - 1e12, 0.0, jac=lambda x: 1.0).nfev < 12


@pytest.mark.parametrize("n", [50, 300])
def test_a_small_linear_system_gets_all_the_memory(n):
    rng = np.random.default_rng(0)
    result = solve(rng.normal(size=(n, n)), rng.normal(size=n))
    assert result.success
    assert result.nit <= n + 2


def test_a_long_solve_is_not_begun_again_while_it_gains():
    n = 2000
    a = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    load = np.eye(1, n, n - 1)[0]
    assert root(
        lambda u: a @ u + 10 * np.sinh(10 * u) / n**2 - load, np.ones(n), rtol=1e-8, maxfev=4500
    ).success


@pytest.mark.parametrize("m", [None, "lu"])
def test_full_newton_steps_cut_across_many_valleys(m):
    fun, x0, jac = valleys(200)
    result = root(fun, x0, jac=jac, M=m)
    assert result.success
    assert result.njev <= 3
    assert max(result.history) > 100 * result.history[0]


def test_the_watchdog_goes_back_to_the_best_point_where_full_steps_diverge():
    result = root(np.arctan, np.linspace(1.5, 3, 100), jac=lambda x: sp.diags_array(1 / (1 + x**2)))
    assert result.success
    assert result.njev <= 30


def test_full_newton_steps_from_the_start_of_a_small_problem():
    def misfit(p):
        return p[0] + p[1] * p[2] ** np.arange(1, 4) - [0.032, 0.056, 0.099]

    assert root(misfit, [1.2, -1.2, 0.98], maxfev=300).success


@pytest.mark.parametrize("shape", [(30, 40), (60, 90)])
def test_andersons_steps_come_again_to_cross_a_plateau(shape):
    assert root(*plateau(0, *shape), rtol=1e-8, maxfev=2500).success


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_jacobian_whose_solves_are_slow_is_preconditioned_unasked(form):
    a = rod(1000) if form == "sparse" else rod(1000).toarray()

    def solved(**options):
        return root(
            lambda u: a @ u + (u**3 - 1) / 1e6,
            np.zeros(1000),
            jac=lambda u: a + sp.diags_array(3e-6 * u**2),
            **options,
        )

    result = solved()
    assert result.success
    assert result.preconditioner is not None
    assert result.njvp < 200
    assert solved(memory=40, maxiter=2).preconditioner is None


def test_one_whose_solves_are_quick_is_not():
    problem = gallery.h_equation(1000, 0.9)
    assert root(problem.fun, problem.x0, jac=problem.jac).preconditioner is None


def test_all_of_a_large_jacobian_is_the_last_resort():
    def shift(x):
        return np.roll(x, 1) - np.arange(1, 901)

    assert root(shift, np.zeros(900), maxfev=6000).success
    assert not root(shift, np.zeros(900), maxfev=4000, memory=40).success


def test_the_start_does_not_take_the_lead_for_its_scaled_residual_alone():
    start, best = Point(None, None, norm=1e3, merit=1e-3), Point(None, None, norm=1e-9, merit=1.0)
    progress = Progress(Attempt(Picard, 9, origin=Origin.START), start, None)
    assert not progress.has_overtaken(best)
    progress.add(Advance(Point(None, None, norm=1.0, merit=1e-6), "plain"), 1)
    assert progress.has_overtaken(best)
