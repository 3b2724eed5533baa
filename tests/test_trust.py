"""Statuses, misbehaving functions, faults, interrupts, threads and global state."""

import concurrent.futures
import dataclasses
import itertools
import warnings

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import Status, fixed_point, gallery, methods, root, solve

from .backends import METHODS, PROJECT, Counting, near_identity

BRATU = gallery.bratu(10)


def stop_at_two(state):
    if state.nit == 2:
        raise StopIteration


@pytest.mark.parametrize(
    ("options", "status", "word"),
    [
        ({}, Status.CONVERGED, "meets"),
        ({"maxiter": 0}, Status.OUT_OF_BUDGET, "maxiter"),
        ({"maxiter": 2}, Status.OUT_OF_BUDGET, "maxiter"),
        ({"rtol": 1e-30}, Status.STAGNATED, "precision"),
        ({"callback": stop_at_two}, Status.STOPPED, "callback"),
        ({"x0": np.full(100, np.nan)}, Status.NOT_FINITE, "NaN"),
        ({"method": "picard", "safeguard": False, "B0": 0.1}, Status.DIVERGED, "grew"),
    ],
)
@pytest.mark.parametrize("linear", [False, True])
def test_statuses(options, status, word, linear):
    a, b = gallery.poisson(10), np.random.default_rng(0).standard_normal(100)
    options = {"x0": BRATU.x0} | options
    with np.errstate(over="ignore"):
        result = solve(a, b, **options) if linear else root(BRATU.fun, **options)
    assert (result.status, result.success) == (status, status is Status.CONVERGED)
    assert word in result.message
    assert result.nfev + result.njvp < 600
    if status is not Status.NOT_FINITE:
        assert result.residual_norm == pytest.approx(
            norm(a @ result.x - b if linear else BRATU.fun(result.x))
        )
        assert linear or result.residual_norm <= min(result.history) or result.success


def test_every_status_has_its_cures_documented():
    page = (PROJECT / "docs" / "troubleshooting.md").read_text()
    assert all(f"## {status.name}" in page for status in Status)


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_tolerance_says_so_for_every_method(method):
    problem = gallery.h_equation(40, 0.9)
    result = root(lambda x: problem.fun(x) + 1e-17, problem.x0, method=method, atol=1e-30)
    assert "precision" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_hopeless_problem_ends_for_every_method(method):
    with np.errstate(over="ignore"):
        result = root(lambda x: x**2 + 4, [1.0, 2.0], method=method)
    assert result.status in (Status.STAGNATED, Status.DIVERGED)
    assert result.nit < 1000


def test_single_precision_does_not_flush_a_residual_to_success():
    assert not root(lambda x: x.astype(float) ** 2 + 1e-60, np.zeros(1, "f"), atol=1e-70).success


def reusing(function):
    buffer = np.empty(100)

    def wrapped(*args):
        buffer[:] = function(*args)
        return buffer

    return wrapped


def in_place(function):
    def wrapped(*args):
        args[-1][:] = function(*args)
        return args[-1]

    return wrapped


def scribbling(function):
    def wrapped(*args):
        value = np.array(function(*args))
        for array in args:
            array[:] = np.nan
        return value

    return wrapped


def listing(function):
    return lambda *args: function(*args).tolist()


@pytest.mark.parametrize("habit", [reusing, in_place, scribbling, listing])
@pytest.mark.parametrize("method", METHODS)
def test_functions_with_awkward_habits(habit, method):
    a, options = gallery.poisson(10), {"method": method, "maxiter": 12, "memory": 5}
    products = {"jvp": lambda x, v: BRATU.jac(x) @ v, "vjp": lambda x, v: BRATU.jac(x) @ v}

    def runs(wrap):
        m = wrap(gallery.fast_poisson(10).matvec)
        return [
            root(wrap(BRATU.fun), BRATU.x0, **options),
            root(wrap(BRATU.fun), BRATU.x0, M=m, **options),
            root(wrap(BRATU.fun), BRATU.x0, **{name: wrap(f) for name, f in products.items()}, **options),
            fixed_point(wrap(lambda x: x - BRATU.fun(x) / 4), BRATU.x0, **options),
            solve(wrap(a.dot), np.ones(100), M=wrap(lambda v: v / 4), **options),
        ]

    for awkward, clean in zip(runs(habit), runs(lambda function: function)):
        assert_array_equal(awkward.x, clean.x)
        assert_array_equal(awkward.fun, clean.fun)


def test_a_callback_may_change_what_it_is_shown():
    result = root(BRATU.fun, BRATU.x0, callback=lambda state: state.x.fill(np.nan))
    assert_array_equal(result.x, root(BRATU.fun, BRATU.x0).x)


def with_fault(function, at, fault):
    calls = itertools.count()

    def faulty(x):
        value = function(x)
        if next(calls) == at:
            if isinstance(fault, BaseException):
                raise fault
            value[at % len(value)] = fault
        return value

    return faulty


FAULT_RUNS = [(method, 2, {}) for method in METHODS] + [
    ("aaa", 8, {}),
    ("aaa", 8, {"memory": 4}),
    ("aaa", 8, {"memory": 8, "safeguard": False}),
    ("anderson2", 3, {"safeguard": False}),
    ("aaa-random", 3, {"memory": 8}),
]


@pytest.mark.parametrize(("method", "side", "options"), FAULT_RUNS)
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    "fault", [np.nan, np.inf, ZeroDivisionError(), KeyError(), StopIteration(), NotImplementedError()]
)
def test_a_fault_at_each_evaluation_in_turn(method, side, options, linear, fault):
    problem, b = gallery.bratu(side, 3.0), np.arange(1.0, side**2 + 1)
    function = gallery.poisson(side).dot if linear else problem.fun
    residual = (lambda x: function(x) - b) if linear else function

    def run(f):
        with np.errstate(all="ignore"):
            given = (solve, b) if linear else (root, problem.x0)
            return given[0](f, given[1], method=method, atol=1e-8, maxiter=60, **options)

    counting = Counting(function)
    run(counting)
    for at in [*range(min(counting.calls, 24)), *range(24, min(counting.calls, 120), 7)]:
        counts_as_nan = isinstance(fault, ArithmeticError) and at and not linear
        if isinstance(fault, Exception) and not counts_as_nan:
            with pytest.raises(type(fault)) as caught:
                run(with_fault(function, at, fault))
            assert caught.value is fault
            continue
        result = run(with_fault(function, at, fault))
        assert np.isfinite(result.x).all()
        assert not result.success or norm(residual(result.x)) <= 1e-8
        assert np.isfinite(result.inverse_jacobian @ b).all()
        if method == "aaa" and not options and not linear and at:
            assert result.success


@pytest.mark.parametrize("linear", [False, True])
def test_an_interrupt_propagates_with_the_best_point(linear):
    a, b = gallery.poisson(10), np.random.default_rng(0).standard_normal(100)
    function = with_fault(a.dot if linear else BRATU.fun, 20, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(function, b) if linear else root(function, BRATU.x0)
    result = caught.value.result
    assert result.status is Status.STOPPED
    assert result.residual_norm < 0.5 * result.history[0]
    resume = {"x0": result.x, "M": result.inverse_jacobian}
    assert (solve(a, b, **resume) if linear else root(BRATU.fun, **resume)).success


def test_global_state_is_untouched_and_the_function_sees_its_own():
    def state():
        return np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist()  # noqa: NPY002

    def fun(x):
        assert np.geterr()["over"] == "raise"
        return 1e300 * (np.tanh(x) - 2)

    with np.errstate(over="raise", invalid="raise", divide="raise"):
        before = state()
        assert not root(fun, np.zeros(3)).success
        assert solve(gallery.poisson(10) * (1 + 1j), np.ones(100), M="amg").success
        assert state() == before


def test_threads_and_seeds():
    problem, (a, b) = gallery.bratu(20), near_identity(20)
    jobs = [lambda: root(problem.fun, problem.x0), lambda: solve(a, b, method="aaa-random", rng=3)] * 4
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda job: job(), jobs))
    for job, result in zip(jobs, threaded):
        assert_allclose(result.history, job().history, rtol=1e-12)
    assert solve(a, b, method="aaa-random", rng=4).history[3] != threaded[1].history[3]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "newton"),
        ("method", methods.AAA),
        ("memory", 0),
        ("memory", 2.5),
        ("maxiter", -1),
        ("maxfev", 0),
        ("rtol", -1),
        ("rtol", "tight"),
        ("atol", np.nan),
        ("safeguard", "no"),
        ("progress", 3),
        ("verbose", 2),
        ("callback", 3),
        ("rng", "seed"),
        ("comm", 3),
        ("jac", "2-point"),
        ("jac", "autodiff"),
        ("jac", np.eye(2)),
        ("jvp", 3),
        ("vjp", 3),
        ("M", "magic"),
        ("M", "ilu"),
        ("M", np.eye(3)),
        ("M", object()),
        ("B0", 0),
        ("B0", "identity"),
        ("B0", np.ones((2, 2))),
        ("B0", np.cos),
        ("x0", []),
        ("x0", "one"),
        ("x0", None),
        ("x0", [[1, 2], [3]]),
        ("x0", np.ones(2, np.float16)),
        ("x0", np.ma.masked_equal([1.0, 2.0], 2)),
        ("fun", 3),
    ],
)
def test_misuse_is_named_before_any_work(name, value):
    arguments = {"fun": lambda x: pytest.fail("work was done"), "x0": np.ones(2), name: value}
    with pytest.raises((TypeError, ValueError), match=name):
        root(**arguments)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("A", {"A": np.ones((2, 3))}),
        ("A", {"A": "matrix"}),
        ("A", {"A": lambda v: v[:1]}),
        ("b", {"b": np.ones((2, 2, 2))}),
        ("x0", {"x0": np.ones(3)}),
        ("M", {"A": np.negative, "M": "ilu"}),
        ("B0", {"M": 1, "B0": 1}),
    ],
)
def test_misuse_of_solve(name, arguments):
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
        solve(**{"A": np.eye(2), "b": np.ones(2)} | arguments)


def test_settings_are_checked_and_frozen():
    with pytest.raises(ValueError, match="damping"):
        methods.Anderson2(damping=0)
    with pytest.raises(ValueError, match="sketch_size"):
        methods.AAAGreedy(sketch_size=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        methods.AAA().secant_steps = False


@pytest.mark.parametrize("method", ["aaa", "aaa-random", "broyden1"])
def test_a_memory_that_cannot_fit_is_refused_with_its_size(method):
    with pytest.raises(ValueError, match=r"memory=1000000 needs [\d,.]+ GiB"):
        solve(lambda v: pytest.fail("work was done"), np.ones(10**6), memory=10**6, method=method)


def test_the_result_is_frozen_and_brief():
    result = root(BRATU.fun, BRATU.x0)
    assert "CONVERGED" in repr(result)
    assert len(repr(result)) < 300
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.success = False


def test_the_progress_bar_fills(capsys):
    root(BRATU.fun, BRATU.x0, progress=True)
    assert "100%" in capsys.readouterr().err
    solve(gallery.poisson(10), np.ones(100), progress=True, maxiter=3)
    assert "100%" not in capsys.readouterr().err


def test_turning_complex_costs_no_evaluation():
    fun = Counting(lambda z: z - 1j)
    assert root(fun, 0.0, maxfev=1).fun == -1j
    assert fun.calls == 1


@pytest.mark.parametrize("n", [1, 100])
def test_a_residual_that_underflows_is_no_root(n):
    assert root(np.exp, np.zeros(n)).status is Status.DIVERGED


def test_cancellation_inside_the_function_is_named_as_rounding():
    def fun(x):
        return np.exp(x) - 1 - 1e-9

    assert "precision" in root(fun, 0.0, rtol=1e-10).message
    assert root(fun, np.log1p(1e-9)).success
    assert not root(lambda x: np.sign(x) + 0.5, 1e-12).success


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"maxiter": 3, "method": "picard", "B0": 1}, {"M": 0.0}])
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: 1e140 * (x + x**3) - 1, 0.0),
        (lambda x: 1e20 * (x + x**2) - 1, 0.0),
        (lambda x: np.exp(x - 1e9) - 2, 1e9),
        (lambda x: (1e20 * x) ** 3 - 1, 0.0),
    ],
)
def test_steepness_and_curvature_are_not_taken_for_rounding(fun, x0, options, seed):
    with np.errstate(all="ignore"):
        result = root(fun, x0, rng=seed, **options)
    assert not result.success or abs(fun(result.x)) < 1e-6
    assert "precision" not in result.message or abs(fun(result.x)) < 1e-6


def test_stop_iteration_from_the_function_passes_through_every_fallback():
    for budget in range(1, root(lambda x: x**2 + 4, 1.0).nfev):
        calls = iter(range(budget))
        with pytest.raises(StopIteration):
            root(lambda x, calls=calls: x**2 + 4 + 0 * next(calls), 1.0)
