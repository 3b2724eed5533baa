"""`batch` with bounds, and on one unknown: no call outside, and every change of sign is followed."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from scipy.optimize.elementwise import find_root

from aaa_array import Status, batch
from aaa_array._batch import polyalgorithm
from aaa_array._batch.dense import Dogleg
from aaa_array._batch.method import Patience
from aaa_array._batch.newton_krylov import NewtonKrylov
from benchmarks import scalars

from . import scalar_problems
from .backends import near_identity

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the functions themselves


def confined(fun, lower, upper):
    def checked(x):
        assert ((lower <= x) & (x <= upper)).all()
        return fun(x)

    return checked


def test_a_flat_start_does_not_fling_x_away():
    """With two unknowns no bracket can come to its aid."""
    for x0 in ([0.1], [[0.1, 0.1]], [[0.1] * 20], [[0.1] * 120]):
        result = batch.root(lambda x: x**10 - 1, x0)
        assert result.success[0]
        assert_allclose(abs(result.x), 1)


def test_no_step_is_far_longer_than_x_unless_shorter_ones_have_borne_it_out(monkeypatch):
    assert batch.root(confined(lambda x: x**10 - 1, -2, 2), [[0.1, 0.1]]).success[0]
    for method in (Dogleg, NewtonKrylov):
        monkeypatch.setattr(
            polyalgorithm, "attempts", lambda *_, m=method: [polyalgorithm.Attempt(m, Patience(0.8, 2))]
        )
        result = batch.root(lambda x: 1e-3 * (x - 1e7), np.ones((1, 2)))
        assert result.success[0]
        assert result.nit[0] <= 6


def test_far_options_are_solved_from_one_start():
    chain = scalars.volatilities(400)
    result = batch.root(chain.fun, chain.x0, chain.args)
    is_clear = abs(chain.fun(chain.answer + 1e-6, *chain.args)) > 1e-9 * chain.args[2]  # the price tells it
    assert result.success[is_clear].all()
    assert_allclose(result.x[is_clear], chain.answer[is_clear], atol=1e-6)


def test_a_rate_of_return_stays_on_this_side_of_its_pole(backend):
    def value(rate):
        return sum(10 / (1 + rate) ** year for year in range(1, 11)) - 1000

    result = batch.root(value, backend.array([0.1]), bounds=(-0.99, np.inf))
    assert backend.host(result.success)[0]
    assert backend.host(result.x)[0] == pytest.approx(-0.288, abs=5e-4)


@pytest.mark.parametrize("make", [scalars.volatilities, scalars.rates])
def test_it_solves_all_that_scipys_bracketing_does_in_few_calls(make):
    problem = make(100_000)
    result = batch.root(problem.fun, problem.x0, problem.args, bounds=problem.bounds)
    assert result.success[find_root(problem.fun, problem.bounds, args=problem.args).success].all()
    assert abs(result.fun[result.success]).max() <= 1e-10 * abs(problem.args[0]).max()
    assert result.nfev <= 35


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "answer"),
    [
        (lambda x: np.tanh(1e4 * (x - 7)), 0.0, (-10, 10), 7),
        (lambda x: np.cbrt(x * x - 2), 9.0, (0, 10), 2**0.5),
        (lambda x: (x * x - 2) ** 3, 9.0, (0, 10), 2**0.5),
        (lambda x: x**3, 1.0, (-3, 2), 0),
        (lambda x: np.log(x) + 60, 1.0, (0, 2), np.exp(-60)),
        (lambda x: np.log(x) - 60, 1e-6, (0, 1e36), np.exp(60)),
        (lambda x: np.arctan(x + 3e-9), 1.0, (-1e30, 1e30), -3e-9),
        (lambda x: np.exp(x) - 1e30, 1.0, (0, 1e4), np.log(1e30)),
        (lambda x: x * np.log(x) + 0.01, 0.3, (0, 0.3), 0.00154493),
        (lambda x: np.tanh(1e3 * (np.sqrt(x - 0.5) - 0.1)), 1.0, (0, 3), 0.51),
        (lambda x: x**3 - 2 * x + 2, 0.0, (-3, 3), -1.76929235),
        (lambda x: np.where(x < 4, -1, x - 5), 1.0, (0, 6), 5),
    ],
    ids=[
        "steep",
        "cusp",
        "triple",
        "zero",
        "tiny",
        "huge",
        "wide",
        "inf",
        "nan",
        "domain",
        "cycle",
        "plateau",
    ],
)
def test_a_change_of_sign_always_converges(fun, x0, bounds, answer, dtype):
    result = batch.root(confined(fun, *np.array(bounds, dtype)), np.array([x0], dtype), bounds=bounds)
    assert result.success[0]
    assert result.x[0] == pytest.approx(answer, rel=2e-5, abs=0)
    assert result.nfev < 100


def test_random_changes_of_sign_converge_together():
    problems = [scalar_problems.draw(seed) for seed in range(300)]
    lower, upper = np.array([problem[2] for problem in problems]).T

    def fun(x):
        return np.array([problem[0](value) for problem, value in zip(problems, x, strict=True)])

    result = batch.root(
        confined(fun, lower, upper), [problem[1][0] for problem in problems], bounds=(lower, upper)
    )
    is_root = np.array([problem[3]([x]) for problem, x in zip(problems, result.x, strict=True)])
    has_root = np.array([problem[3](None) for problem in problems])
    assert is_root[result.success].all()
    assert result.success[has_root & (np.sign(fun(lower)) * np.sign(fun(upper)) < 0)].all()


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}])
@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (np.tan, (0.5, 2)),
        (lambda x: np.sign(x - 2**0.5), (0, 3)),
        (lambda x: np.floor(x) - 1.5, (0, 1e4)),
        (lambda x: x / 100 + np.where(x > 2**0.5, 1, -3) + 1e-20 / (3 - x) ** 4, (0, 3 - 1e-12)),
        (lambda x: np.exp(-x), (0, 1e3)),
        (lambda x: np.tanh(x) - 1, (0, 1e3)),
        (lambda x: x - 4, (0, 3)),
    ],
    ids=["pole", "jump", "stairs", "jump beside a pole", "underflow", "saturation", "outside"],
)
def test_what_is_no_root_is_refused(fun, bounds, options):
    assert not batch.root(confined(fun, *bounds), [1.0], bounds=bounds, **options).success[0]


def test_a_staircase_of_rounding_errors_has_a_root():
    result = batch.root(lambda x: (1 + x * 1e-13) - 1 - 1.3e-13 + np.maximum(x - 5, 0), [1.0], bounds=(0, 9))
    assert result.success[0]
    assert result.x[0] == pytest.approx(1.3, abs=1e-2)
    assert result.nfev < 35


@pytest.mark.parametrize(("fun", "answer"), [(lambda x: (x - 4) ** 2, 4), (lambda x: x - 5, 5), (np.sqrt, 0)])
def test_a_root_with_no_change_of_sign(fun, answer):
    result = batch.root(confined(fun, 0, 5), [0.2], bounds=(0, 5))
    assert result.success[0]
    assert result.x[0] == pytest.approx(answer, rel=1e-6)


def test_a_bracket_keeps_to_the_tolerance_and_the_budgets():
    def run(**options):
        return batch.root(lambda x: x**3 - 2, [0.1], bounds=(0, 9), **options)

    assert 1e-9 < run(atol=1e-3).residual_norm[0] <= 1e-3
    assert run(maxiter=2).nit[0] == 2
    for options in ({"maxiter": 2}, {"maxfev": 3}, {"maxfev": 9}):
        assert run(**options).status[0] is Status.OUT_OF_BUDGET
        assert run(**options).nfev <= options.get("maxfev", 20)


def test_a_bounded_map_ends_where_picard_iteration_does():
    result = batch.fixed_point(lambda x: np.tanh(2 * x), [0.01, -1e-4], bounds=(-1, 1))
    assert_allclose(result.x, [0.957504, -0.957504], rtol=1e-6)


@pytest.mark.parametrize("solver", [batch.root, batch.fixed_point])
@pytest.mark.parametrize(("n", "members"), [(2, 3000), (5, 40), (30, 12), (130, 40)])
def test_no_call_leaves_the_bounds(solver, n, members, monkeypatch):
    """Starts and roots lie on bounds, some unknowns have no room, and the first member's root is outside."""
    for name in ("_QUICK", "_QUICK_MAP"):
        monkeypatch.setattr(f"aaa_array._batch.polyalgorithm.{name}", Patience(0, 3))
    rng, a = np.random.default_rng(n), near_identity(n, spread=0.3)[0]
    answer = rng.uniform(1, 2, (members, n))
    lower, upper = (answer + side * rng.choice([0, 1e-3, 1, 5], answer.shape) for side in (-1, 1))
    x0 = np.where(rng.random(answer.shape) < 0.5, lower, upper)
    answer[0] += 9

    def fun(x):
        f = (x - answer) @ a + np.sin(x - answer) / 4
        return f if solver is batch.root else x - f / 2

    result = solver(confined(fun, lower, upper), x0, bounds=(lower, upper))
    assert result.success.tolist() == [False] + [True] * (members - 1)
    assert_allclose(result.x[1:], answer[1:], rtol=1e-6)


def test_each_member_has_its_own_bounds_on_every_library(backend):
    x0, upper = backend.array(np.full((2, 2), 0.7)), backend.array([[0.8], [9]])
    result = batch.root(lambda x: (x + 0.2) * (x - 1), x0, bounds=(-1, upper))
    assert_allclose(backend.host(result.x)[1], 1)
    assert backend.host(result.x)[0].max() <= 0.8


def test_the_forms_of_bounds():
    x0 = np.ones((4, 3))
    for bounds in (
        (0, None),
        [(0, 9), (0, None), (None, 9)],
        (np.zeros(3), np.full((4, 1), 9)),
        Bounds(0, 9),
    ):
        assert_allclose(batch.root(lambda x: x * x - 4, x0, bounds=bounds).x, 2)
    free = batch.root(np.cos, x0)
    assert_array_equal(batch.root(np.cos, x0, bounds=(None, None)).x, free.x)
    with pytest.warns(UserWarning, match="two unknowns"):
        batch.root(np.sin, [[0.9, 200]] * 3, bounds=[(0, 1), (100, 1000)])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"bounds": (2, 3)}, "x0 is outside"),
        ({"bounds": (3, 0)}, "crossed"),
        ({"bounds": (np.zeros(4), 3)}, "fit the shape"),
        ({"bounds": 3}, "must be a pair"),
        ({"fun": lambda x: x - 1j}, "real unknowns"),
    ],
)
def test_misuse_of_bounds_is_named(given, words):
    with pytest.raises(ValueError, match=words):
        batch.root(**{"fun": np.sin, "x0": np.ones((4, 3)), "bounds": (0, 3)} | given)


@pytest.mark.parametrize("is_bounded", [False, True])
def test_a_batch_of_one_and_root_agree_on_what_a_root_is(is_bounded):
    seeds = [*range(120), 718, 1104]  # the last are cube roots, whose slope is infinite
    outcomes = Counter(scalar_problems.compare(seed, is_bounded) for seed in seeds)
    assert set(outcomes) <= {"both", "neither", "only batch"}
