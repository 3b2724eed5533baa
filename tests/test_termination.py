"""What `success` and the message say, on inputs that tempt a solver to say the wrong thing."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from aaa_array import Status, fixed_point, gallery, root, solve

from . import scaled_problems
from .models import rod

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of overflow in the problems themselves


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("root", 120),
        ("map", 80),
        ("linear", 80),
        ("no root", 30),
        ("no fixed point", 20),
        ("inconsistent", 20),
    ],
)
def test_scaled_problems_are_solved_or_refused(kind, count):
    outcomes = {seed: scaled_problems.outcome(seed, kind)[1] for seed in range(count)}
    assert {seed: word for seed, word in outcomes.items() if word not in ("solved", "refused")} == {}


def test_a_large_unknown_does_not_hide_a_small_one(backend):
    xp = backend.xp
    result = root(lambda v: xp.stack([v[0] - 1e9, xp.exp(v[1]) - 2]), backend.array([0.0, 5.0]))
    assert result.success
    assert_allclose(backend.host(result.x), [1e9, np.log(2)], rtol=1e-7)


@pytest.mark.parametrize("method", ["aaa-random", "anderson2", "broyden1"])
def test_other_methods_are_held_to_the_same_test(method):
    result = root(lambda v: [v[0] - 1e9, np.exp(v[1]) - 2], [0.0, 5.0], method=method)
    assert not result.success or result.x[1] == pytest.approx(np.log(2))


def test_a_tiny_equation_is_solved():
    def acid(v):
        a, b, c, d = v
        return [a * b - 1e-14, d * b - 1.77e-5 * c, c + d - 0.1, a + d - b]

    result = root(acid, [1e-7, 1e-7, 0.1, 1e-7])
    assert result.success
    assert result.x[0] == pytest.approx(7.56663e-12, rel=1e-5, abs=0)


def test_a_huge_equation_does_not_hide_a_small_one():
    assert not root(lambda x: [1e20 * (x[0] ** 2 - 2), x[1] ** 2 + 4], [np.sqrt(2), 1.0]).success
    result = root(lambda x: [1e20 * (x[0] ** 2 - 2), x[1] ** 2 - 4], [np.sqrt(2), 1.0])
    assert result.success
    assert result.x[1] == pytest.approx(2)


@pytest.mark.parametrize("centre", [1e5, 1e7, 1e9])
@pytest.mark.parametrize("n", [1, 100])
def test_a_minimum_far_from_the_start_is_no_root(centre, n):
    result = root(lambda x: (x - centre) ** 2 + 1, np.zeros(n))
    assert result.status is Status.STAGNATED
    assert "own scale" in result.message


def test_a_given_tolerance_keeps_its_meaning():
    assert root(lambda x: (x - 1e5) ** 2 + 1, 0.0, rtol=1e-8).success
    assert root(lambda x: np.exp(x) - 1e-12, 0.0, rtol=1e-6).success
    assert solve([[1e9, -1, 0], [-1, 2, -1], [0, -1, 1e9]], [0, 0, 1e9], rtol=1e-8).nit == 1


def test_an_offset_does_not_pass_for_a_warm_start():
    assert root(lambda x: x - 1e9 - 0.5, 1e9).x == 1e9 + 0.5


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_penalty_rows_do_not_fill_the_norm(backend, form):
    a = np.array([[1e9, -1, 0], [-1, 2, -1], [0, -1, 1e9]])
    given = backend.array(a) if form == "dense" else backend.sparse(sp.csr_array(a))
    result = solve(given, backend.array([0, 0, 1e9]))
    assert result.success
    assert_allclose(backend.host(result.x), [5e-10, 0.5, 1], rtol=1e-5)


@pytest.mark.parametrize("m", [None, "jacobi"])
def test_penalty_rows_on_a_grid(m):
    a, b = gallery.poisson(30).tolil(), np.zeros(900)
    a[range(30), range(30)], b[:30] = 1e20, 1e20
    result = solve(a.tocsr(), b, M=m)
    assert result.success
    assert_allclose(result.x, sp.linalg.spsolve(a.tocsc(), b), rtol=1e-4)


def test_unknowns_that_no_source_reaches():
    rng = np.random.default_rng(0)
    block = np.eye(6) + rng.standard_normal((6, 6)) / 6
    a = np.block([[block, np.eye(6)], [0 * block, block]]) * np.geomspace(1, 1e9, 12)
    result = solve(a, np.eye(12)[0], M=np.linalg.inv(a + 1e-3))
    assert result.success
    assert_allclose(result.x, np.linalg.solve(a, np.eye(12)[0]), atol=1e-9)


@pytest.mark.parametrize("width", [6, 25])
@pytest.mark.parametrize("linear", [False, True])
def test_a_solution_may_decay_to_nothing(width, linear):
    source, a = (
        np.exp(-(np.linspace(-width, width, 2000) ** 2)),
        sp.eye_array(2000) + 3 * rod(2000),
    )
    result = solve(a, source) if linear else root(lambda u: a @ u + u**2 - source, source)
    assert result.success
    assert result.nfev + result.njvp < (100 if width == 25 else 500)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-10}])
@pytest.mark.parametrize(
    ("entry", "function", "x0"),
    [
        (fixed_point, lambda x: x + 1, np.zeros(100)),
        (fixed_point, lambda x: x + np.exp(-x), 0.0),
        (root, lambda x: 1 / x, 1.0),
        (root, lambda x: np.tanh(x) - 1, 0.0),
        (root, lambda v: [v[0] - 5, np.exp(-v[1])], [0.0, 0.0]),
    ],
)
def test_a_residual_that_vanishes_as_x_runs_away(entry, function, x0, options):
    result = entry(function, x0, **options)
    assert result.status is Status.DIVERGED
    assert result.nfev < 600


def test_a_leap_into_underflow_is_no_root():
    def jac(x):
        return (1 - x) * np.exp(-x)

    assert root(lambda x: x * np.exp(-x), 1.001, jac=jac, safeguard=False).status is Status.DIVERGED


def test_an_unknown_that_the_equations_have_ceased_to_feel():
    def fun(v):
        fading, line = np.exp(-(v[0] ** 2)), v[1] - 1
        return [fading + line, fading - 2 * line]

    assert root(fun, [1.0, 3.0]).status is Status.DIVERGED


@pytest.mark.parametrize("options", [{}, {"atol": 1e-10}])
@pytest.mark.parametrize("power", [1, 2])
def test_a_flat_region_of_true_roots(power, options):
    assert root(lambda x: np.maximum(1 - x, 0) ** power, np.zeros(3), **options).success
    assert fixed_point(lambda x: x + np.maximum(1 - x, 0) * 3, np.zeros(3), **options).success


@pytest.mark.parametrize("n", [3000, 20_000])
def test_a_smooth_error_below_the_rounding_of_each_equation(n):
    t, a = np.arange(1, n + 1, dtype="f") / (n + 1), rod(n).astype("f")
    result = root(lambda u: a @ u - np.exp(u) / (n + 1) ** 2, 3 * t * (1 - t))
    assert (
        result.x.max() == pytest.approx(0.14, abs=0.01) if result.success else "precision" in result.message
    )


def test_a_stationary_law_passes_as_a_start():
    chain = gallery.markov_chain(30)
    law = fixed_point(chain.func, chain.x0, atol=1e-16).x
    assert fixed_point(chain.func, law).success


@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_a_multiple_root(power, centre):
    result = root(lambda x: (x - centre) ** power, 3.0)
    assert result.success
    assert abs(result.x - centre) < 1e-7


def test_a_far_start_does_not_end_at_the_trivial_root():
    a = rod(900) * 400
    result = root(lambda u: a @ u + u**3 - u, np.full(900, 100.0))
    assert result.success
    assert result.x.max() > 0.9


def test_a_second_root_on_the_way_back_is_no_plateau():
    a = rod(200) * 400
    assert root(lambda u: a @ u + u**3 - u, np.full(200, 1e3)).success


def noisy_bratu():
    problem, rng = gallery.bratu(20), np.random.default_rng(0)
    return lambda x: problem.fun(x) + 1e-8 * rng.standard_normal(400), problem.x0


def test_noise_does_not_slow_a_run_above_it():
    result = root(*noisy_bratu(), atol=1e-6)
    assert result.success
    assert result.nfev <= 200


def test_noise_is_named():
    result = root(*noisy_bratu())
    assert (result.status, "noise" in result.message) == (Status.STAGNATED, True)
    assert result.nfev <= 1000


def test_detail_in_tiny_units_is_not_noise():
    result = root(lambda v: [v[0] - 1e9, 1e10 * v[1] + np.sin(1e10 * v[1]) / 2 - 1], [1e9, 1e-10])
    assert result.success
    assert 1e10 * result.x[1] == pytest.approx(0.684037)


@pytest.mark.parametrize("n", [1, 1000])
@pytest.mark.parametrize("given", ["jac", "jvp"])
def test_a_wrong_derivative_is_named(n, given):
    wrong = {"jac": lambda x: sp.diags_array(-3 * x**2), "jvp": lambda x, v: -3 * x**2 * v}
    result = root(lambda x: x**3 - 8, np.ones(n), **{given: wrong[given]})
    assert "jac or jvp disagrees" in result.message
    assert result.nfev < 80


def test_a_right_derivative_is_not_blamed():
    result = root(lambda x: x**2 + 1, np.ones(3), jac=lambda x: np.diag(2 * x))
    assert (result.success, "disagrees" in result.message) == (False, False)


def test_an_unknown_in_tiny_units_that_is_still_on_its_way_is_no_runaway():
    assert scaled_problems.outcome(1745)[1] == "solved"


def test_a_probe_that_meets_the_tolerance_as_the_budget_ends_is_a_success():
    result = root(lambda x: x - 1, 1 - 1.22e-4, atol=1e-5, maxfev=2)
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize("seed", [217, 102315, 103567, 108200])
def test_a_matrix_that_is_badly_scaled_on_both_sides_is_not_called_singular(seed):
    assert scaled_problems.outcome(seed) == ("linear", "solved")
