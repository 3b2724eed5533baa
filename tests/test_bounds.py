"""`bounds`: no call leaves them, roots inside are found, and a bound in the way is named."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import Bounds

from aaa_array import Status, fixed_point, gallery, methods, root

from .backends import METHODS, need
from .scaled_problems import RISING, mixing

POSITIVE = (0, np.inf)


def confined(function, lower, upper, host=np.asarray):
    """It fails outside the bounds."""

    def checked(x, *args):
        assert np.all((lower <= host(x)) & (host(x) <= upper)), x
        return function(x, *args)

    return checked


def within(solver, function, x0, lower, upper, **options):
    return solver(confined(function, lower, upper), x0, bounds=(lower, upper), **options)


def circle(x):
    return [x[0] ** 2 + x[1] ** 2 - 5, x[0] * x[1] - 2]


def test_the_carrier_density_is_the_positive_root():
    result = within(root, lambda n: 1.95e29 / (n + 1.95e12) - 5e16 - n, 5e16, *POSITIVE)
    assert result.success
    assert result.x == pytest.approx(np.roots([1, 5e16 + 1.95e12, 5e16 * 1.95e12 - 1.95e29]).max(), rel=1e-7)


@pytest.mark.parametrize("form", [lambda *sides: sides, Bounds, lambda *sides: np.array(sides)])
def test_the_root_in_the_box_is_found_on_every_library(backend, form):
    lower, upper = np.array([1.5, 0]), np.array([3, 1.5])
    fun = confined(circle, lower, upper, backend.host)
    result = root(fun, backend.array([3, 0.5]), bounds=form(lower, upper))
    assert result.success
    assert backend.host(result.x) == pytest.approx([2, 1])


def test_bounds_of_the_library_broadcast_to_a_grid_and_are_left_alone(backend):
    answer = np.linspace(0, 1, 60).reshape(20, 3) * [1, 2, 3]
    upper, target = backend.array([1.0, 2, 3]), backend.array(answer, "float32")
    fun = confined(lambda x: x**3 + x - target**3 - target, 0, [1, 2, 3], backend.host)
    result = root(fun, backend.array(0 * answer, "float32"), bounds=(0, upper))
    assert result.success
    assert backend.host(result.x) == pytest.approx(answer, abs=1e-3)
    assert backend.host(upper).tolist() == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:With two unknowns")
@given(st.integers(0, 10**9))
@example(346)  # the pattern is given up in mid-run, and J loses its adjoint
def test_no_call_leaves_the_bounds(seed):
    """With or without a root inside, from a face or a corner, and in boxes down to no width."""
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 2, 3, 8, 60])
    a, rising = np.eye(n) + mixing(rng, n), RISING[rng.integers(len(RISING))]
    units, answer = 10 ** (rng.uniform(-6, 6, n) * rng.integers(2)), rng.standard_normal(n)
    centre = answer + rng.standard_normal(n) * (rng.random() < 0.3)
    reach = rng.choice([0, 1e-12, 1e-3, 1, np.inf], (2, n), p=[0.2, 0.05, 0.1, 0.45, 0.2])
    lower, upper = units * (centre - reach[0]), units * (centre + reach[1])
    x0 = np.clip(units * (answer + 2 * rng.standard_normal(n)), lower, upper)

    def fun(x):
        return a @ (rising(x / units) - rising(answer))

    options = {"method": str(rng.choice(METHODS + ["aaa"] * 9)), "maxfev": 200}
    options |= [
        {},
        {"rtol": 1e-10},
        {"memory": 2},
        {"M": 0.5},
        {"jac_sparsity": a},
        {"jac": confined(lambda x: a / units, lower, upper)},
        {"jvp": confined(lambda x, v: a @ (v / units), lower, upper)},
    ][rng.integers(7)]
    with np.errstate(all="ignore"):
        if rng.random() < 0.5:
            result = within(root, fun, x0, lower, upper, **options)
        else:
            result = within(fixed_point, lambda x: x - units * fun(x) / 2, x0, lower, upper, **options)
    assert np.all((lower <= result.x) & (result.x <= upper))
    if result.success and "rtol" not in options:
        assert result.x / units == pytest.approx(answer, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_a_root_on_a_bound_from_a_corner(method):
    answer = np.array([0, 0.3, 1, 0.7])
    a = np.eye(4) + mixing(np.random.default_rng(1), 4) / 2
    result = within(root, lambda x: a @ np.sin(x - answer), [1, 1, 0, 0], 0, 1, method=method)
    assert result.success
    assert result.x == pytest.approx(answer, abs=1e-7)


@pytest.mark.parametrize("edge", [0, 2])
def test_a_root_on_a_bound_where_the_slope_is_infinite(edge):
    result = within(root, lambda x: np.sqrt(x - edge), [5.0, 3.0], edge, np.inf)
    assert result.success
    assert result.x == pytest.approx(edge, abs=1e-14)


def test_a_box_narrower_than_a_difference():
    answer, method = 1 + 1e-9 * np.linspace(0.1, 0.9, 60), methods.AAA(secant_steps=False)
    result = within(root, lambda x: np.cumsum(x - answer), np.ones(60), 1, 1 + 1e-9, rtol=1e-3, method=method)
    assert result.success
    assert result.nit <= 4


def test_a_colour_takes_one_evaluation_between_two_bounds():
    start, options = np.random.default_rng(0).integers(2, size=900), {"jac_sparsity": gallery.poisson(30)}
    free = root(lambda x: x - 0.5, start, maxiter=1, **options)
    assert within(root, lambda x: x - 0.5, start, 0, 1, maxiter=1, **options).nfev <= free.nfev + 4


def test_a_start_that_is_a_root_on_the_bound_and_an_unknown_held_fixed():
    assert within(root, np.sin, 0.0, *POSITIVE).nit == 0
    result = within(root, circle, [3, 1], np.array([0, 1]), np.array([4, 1]))
    assert result.success
    assert result.x == pytest.approx([2, 1])


@pytest.mark.parametrize("method", ["aaa", "anderson2"])
@pytest.mark.parametrize("n", [1, 10, 900])
def test_a_bound_in_the_way_is_named(n, method):
    result = within(root, lambda x: x - np.linspace(2, 0.5, n), np.full(n, 0.7), 0, 1, method=method)
    assert result.status is Status.STAGNATED
    assert "a bound is in the way: x lies at" in result.message
    assert result.x[0] == pytest.approx(1, abs=1e-2)


def test_a_bound_that_x_is_not_at_is_only_a_possible_cause():
    result = within(root, lambda x: x**2 + 1, 1.0, -2, 2)
    assert "If every root is outside the bounds" in result.message


def test_nor_is_a_bound_blamed_for_a_minimum_beside_it():
    result = within(root, lambda x: (x - 1e-3) ** 2 + 1, 5.0, 0, 9)
    assert result.status is Status.STAGNATED
    assert "in the way" not in result.message


@pytest.mark.parametrize("form", [list, np.array])
@pytest.mark.parametrize("n", [1, 3])
def test_a_pair_for_each_unknown(form, n):
    pairs = [(0, 1), (-np.inf, 1), (0, np.inf)] if form is np.array else [(0, 1), (None, 1), (0, None)]
    result = root(lambda x: (x - 0.1) * (x - 1.5), np.full(n, 0.9), bounds=form(pairs[:n]))
    assert result.success
    assert result.x[:2] == pytest.approx(0.1)


def test_two_pairs_keep_their_meaning_and_draw_a_warning_if_both_readings_fit():
    def fun(v):
        return [(v[0] - 0.1) * (v[0] - 1.5), v[1] - 300]

    with pytest.warns(UserWarning, match="pair for each unknown") as caught:
        assert root(fun, [0.9, 200], bounds=[(0, 1), (100, 1000)]).x == pytest.approx([1.5, 300])
    assert caught[0].filename == __file__
    assert root(fun, [0.9, 200], bounds=[(0, 0), (1, 1000)]).x == pytest.approx([0.1, 300])


@pytest.mark.parametrize("n", [5, 1000])
def test_positive_unknowns_over_twenty_decades_are_each_accurate(n):
    answer = 10 ** np.random.default_rng(n).uniform(-20, 0, n)

    def fun(x):
        with np.errstate(divide="ignore"):
            logs = np.log(x / answer)
        return logs + 0.3 * np.roll(logs, 1)

    result = within(root, fun, np.ones(n), *POSITIVE)
    assert result.success
    assert result.x == pytest.approx(answer, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "options", [{}, {"jac_sparsity": gallery.poisson(40)}, {"M": gallery.fast_poisson(40)}]
)
def test_bratu_from_its_bound_costs_little_more(options):
    bratu = gallery.bratu(40)
    free, bounded = (
        root(bratu.fun, bratu.x0, **options),
        within(root, bratu.fun, bratu.x0, *POSITIVE, **options),
    )
    assert bounded.success
    assert bounded.nfev <= 1.15 * free.nfev + 2


def test_a_solve_goes_on_where_only_its_error_crosses_a_bound():
    """The root's peak is just below the upper bound, on which the start lies."""
    bratu = gallery.bratu(60)
    result = within(root, bratu.fun, bratu.x0 + 0.8, 0, 0.8)
    assert result.success
    assert result.nfev <= 1.5 * root(bratu.fun, bratu.x0 + 0.8).nfev


def test_products_at_a_bound_take_one_evaluation():
    bratu, method = gallery.bratu(40), methods.AAA(secant_steps=False)
    free = root(bratu.fun, bratu.x0, method=method, maxiter=1)
    assert within(root, bratu.fun, bratu.x0, *POSITIVE, method=method, maxiter=1).nfev <= free.nfev + 6


@pytest.mark.parametrize("method", ["aaa", "anderson2"])
def test_a_map_keeps_its_totals_at_a_bound(method):
    def react(c):
        bound, freed = 0.3 * (c[0] * c[1] - 0.01 * c[2]), 0.3 * (0.05 * c[2] - 1e-4 * c[3] * c[1])
        return c + np.array([-bound, freed - bound, bound - freed, freed])

    result = within(fixed_point, react, [1, 0.1, 0, 0], *POSITIVE, method=method)
    assert result.success
    assert [[0, 1, 1, 0], [1, 0, 1, 1]] @ result.x == pytest.approx([0.1, 1], rel=1e-8)


def test_a_projected_map_is_still_accelerated():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((400, 200)), rng.standard_normal(400)
    stride = np.linalg.norm(a, 2) ** -2
    problem = lambda x: np.maximum(x - stride * (a.T @ (a @ x - b)), 0), np.ones(200)
    result = within(fixed_point, *problem, *POSITIVE)
    assert result.success
    assert result.nfev <= 2 * fixed_point(*problem).nfev


def test_labelled_bounds_are_matched_by_label():
    series = need("pandas").Series
    bounds = series({"y": 0, "x": 1.5}), series({"y": 1.5, "x": 3})
    assert root(circle, series({"x": 3, "y": 0.5}), bounds=bounds).x == pytest.approx([2, 1])


def test_infinite_bounds_change_nothing():
    bratu = gallery.bratu(10)
    runs = [root(bratu.fun, bratu.x0, bounds=bounds) for bounds in (None, (None, np.inf), Bounds())]
    assert all(np.array_equal(run.history, runs[0].history) for run in runs)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"bounds": (2, 3)}, "x0 is outside the bounds in 2 of 3"),
        ({"bounds": ([0, 0, 3], 2.5)}, "crossed or NaN for 1 of 3"),
        ({"bounds": (np.nan, 5)}, "crossed or NaN"),
        ({"bounds": [(0, 5)] * 4}, "must be a pair"),
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": ([0, 0], 5)}, "fit the shape of x0"),
        ({"bounds": (0j, 5)}, "must be real"),
        ({"x0": [1j, 1, 1]}, "need real unknowns"),
        ({"fun": lambda x: x - 1j}, "need real unknowns"),
        ({"safeguard": False}, "cannot keep to the bounds"),
    ],
)
def test_misuse_is_named(given, words):
    with pytest.raises(ValueError, match=words):
        root(**{"fun": np.sin, "x0": [0.5, 1, 2], "bounds": (0, 5)} | given)
