"""`batch`: each member gets the answer and the status that it would have had alone."""

import pickle
from collections import Counter

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import fsolve

from aaa_array import Status, batch, gallery
from aaa_array._batch.method import Patience

from . import scaled_problems
from .backends import Counting, load, near_identity, random_array


def layer(rng, members, n, dtype="float64"):
    """The weights, and each member's input."""
    return (0.8 * random_array(rng, (n, n), dtype) / np.sqrt(2 * n)).astype(dtype), random_array(
        rng, (members, n), dtype
    )


def test_one_member_fails_alone(backend):
    p = backend.array([4.0, -1, 9])
    result = batch.root(lambda x, p: x**2 - p, backend.array(np.ones(3)), (p,))
    assert backend.host(result.success).tolist() == [True, False, True]
    assert result.status.tolist() == [Status.CONVERGED, Status.STAGNATED, Status.CONVERGED]
    assert_allclose(backend.host(result.x), [2, 0, 3], atol=2e-2)
    assert_allclose(backend.host(result.x)[::2], [2, 3])
    assert_array_equal(backend.host(result.fun), backend.host(result.x**2 - p))
    assert_allclose(backend.host(result.residual_norm), abs(backend.host(result.fun)))
    assert backend.host(result.nit).min() > 0
    assert "2 CONVERGED, 1 STAGNATED" in repr(result)


def test_a_single_precision_layer_meets_the_tolerance_in_every_sample(backend):
    w, u = layer(np.random.default_rng(0), 64, 128, "float32")
    weights, inputs = backend.array(w), backend.array(u)
    result = batch.fixed_point(lambda z: backend.xp.tanh(z @ weights + inputs), backend.array(0 * u))
    z = backend.host(result.x)
    assert z.dtype == "float32"
    assert backend.host(result.success).all()
    assert (norm(z - np.tanh(z @ w + u), axis=1) <= 3.5e-4 * norm(np.tanh(u), axis=1)).all()
    assert result.nfev <= 45


@pytest.mark.parametrize(
    ("name", "n", "members"),
    [(name, *case) for name in ("numpy", "strict", "torch", "cupy") for case in ((3, 1500), (18, 240))]
    + [(name, 128, 64) for name in ("numpy", "strict", "torch", "cupy", "jax")],
)
def test_every_kind_of_step_runs_on_every_library(name, n, members, monkeypatch):
    """Most members start at their roots, and are left out. The rest soon give up secant steps."""
    monkeypatch.setattr("aaa_array._batch.polyalgorithm._QUICK", Patience(0, 2))
    backend = load(name)
    rng, xp = np.random.default_rng(n), backend.xp
    a = near_identity(n)[0]
    answer = rng.uniform(1, 2, (members, n))
    matrix, known = backend.array(a, "float32"), backend.array(answer, "float32")
    x0 = np.where(np.arange(members)[:, None] % 3, answer, 1.0)
    result = batch.root(
        lambda x: (x - known) @ matrix + xp.sin(x - known) / 10, backend.array(x0, "float32"), rtol=1e-4
    )
    assert backend.host(result.success).all()
    assert (norm(backend.host(result.fun), axis=1) <= 1.1e-4 * norm((x0 - answer) @ a, axis=1)).all()
    assert_array_equal(backend.host(result.nit) > 0, np.arange(members) % 3 == 0)


def test_complex_members_of_any_shape(backend):
    answer = random_array(np.random.default_rng(0), (3, 5, 8), "complex128")
    p = backend.array(answer + answer.conj() / 3)
    result = batch.root(lambda z: z + backend.xp.conj(z) / 3 - p, backend.array(0 * answer))
    assert backend.host(result.success).all()
    assert_allclose(backend.host(result.x), answer, rtol=1e-7)


def test_a_complex_residual_makes_x_complex_only_at_the_start():
    assert_allclose(batch.root(lambda x: x - [1j, 2], [0, 0]).x, [1j, 2])
    assert_allclose(batch.root(lambda x: np.emath.log(x) + 3, [5.0, 1]).x, np.exp(-3))


@pytest.mark.parametrize("solver", [batch.root, batch.fixed_point])
@pytest.mark.parametrize(("n", "members"), [(3, 3000), (30, 12), (150, 40)])
def test_members_that_fail_leave_the_others_as_they_were(solver, n, members):
    w, u = layer(np.random.default_rng(1), members, n)

    def fun(z, spoils):
        assert np.isfinite(z).all()
        value = np.tanh(z @ w + u) if solver is batch.fixed_point else z - np.tanh(z @ w + u)
        if spoils:
            value[0] = np.nan
            value[1] = value[1] if not z[1].any() else np.inf
            value[2] = z[2] + 1 if solver is batch.fixed_point else 1.0
        return value

    sound, spoilt = (solver(fun, 0 * u, (spoils,), maxfev=500) for spoils in (False, True))
    assert sound.success.all()
    assert spoilt.success.tolist() == [False] * 3 + [True] * (members - 3)
    assert spoilt.status[0] is Status.NOT_FINITE
    assert_allclose(spoilt.x[3:], sound.x[3:], rtol=0, atol=1e-12)
    assert_array_equal(spoilt.nit[3:], sound.nit[3:])


@pytest.mark.parametrize("n", [1, 2, 3, 8])
@pytest.mark.parametrize("kind", ["root", "map", "no root", "no fixed point"])
def test_members_in_any_units_are_solved_or_refused(kind, n):
    outcomes = Counter(
        scaled_problems.batch_outcomes(range(12 if kind.startswith("no") else 60 if n < 8 else 20), kind, n)
    )
    assert set(outcomes) - {"missed"} == {"refused" if kind.startswith("no") else "solved"}
    assert outcomes["missed"] <= (n == 8)  # about one in a hundred is flung to where exp is flat


def test_large_members_in_any_units_are_solved():
    assert set(scaled_problems.batch_outcomes(range(6), "map", 120)) == {"solved"}
    assert set(scaled_problems.batch_outcomes(range(6), "root", 120)) == {"solved"}


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}])
@pytest.mark.parametrize(
    ("solver", "fun", "x0"),
    [
        (batch.root, lambda x: np.exp(-x), 1.0),
        (batch.root, lambda x: 1 / x, 1.0),
        (batch.root, lambda x: np.tanh(x) - 1, 1.0),
        (batch.root, lambda x: np.exp(-(x**8)), 0.5),
        (batch.fixed_point, lambda x: x + np.exp(-x), 22.0),
        (batch.fixed_point, lambda x: x + 1 / (1 + np.exp(-x)), 0.0),
        (batch.fixed_point, lambda x: x + np.exp(-x), 1.0),
        (batch.fixed_point, lambda x: x + 1, 1.0),
    ],
)
def test_a_residual_that_vanishes_far_away_is_no_success(solver, fun, x0, options):
    with np.errstate(all="ignore"):
        result = solver(fun, [x0], **options)
    assert not result.success[0]


def test_a_saturated_unknown_is_found_among_many():
    def fun(x):
        terms = np.concatenate((np.exp(-x[:, :1]), x[:, 1:] - 1), axis=1)
        return terms + np.roll(terms, -1, 1) / 3

    with np.errstate(all="ignore"):
        assert not batch.root(fun, np.zeros((1, 120))).success[0]


def test_a_budget_that_ends_during_the_test_is_no_success():
    whole = batch.root(lambda x: np.tanh(x) - 1, [17.0]).nfev
    for maxfev in range(max(whole - 25, 1), whole):
        assert not batch.root(lambda x: np.tanh(x) - 1, [17.0], maxfev=maxfev).success[0]


def test_a_tail_that_decays_to_nothing_counts_as_zero():
    load = np.eye(1, 400)
    result = batch.root(lambda x: 5 * x - np.roll(x, 1, 1) - np.roll(x, -1, 1) + x**3 - load, 0 * load)
    assert result.success[0]
    assert result.nfev < 200


def test_a_noisy_map_is_soon_given_up():
    rng = np.random.default_rng(0)
    assert (
        batch.fixed_point(lambda x: np.cos(x) + 1e-9 * rng.standard_normal(x.shape), np.ones((1, 200))).nfev
        < 600
    )


def test_newton_steps_do_not_lead_a_map_to_a_point_that_repels(monkeypatch):
    monkeypatch.setattr("aaa_array._batch.polyalgorithm._QUICK_MAP", Patience(0, 1))
    assert_allclose(
        batch.fixed_point(lambda u: u + u * (1 - u * u) / 50, np.full((1, 120), 1e-3)).x, 1, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("fun", "x0", "answer"),
    [
        (lambda x: x**3, 1.0, 0),
        (lambda x: (x - 1) ** 2, 3.0, 1),
        (lambda x: np.exp(x) - 2, 60.0, np.log(2)),
        (lambda x: x**0.25 - 1e-4, 1.0, 1e-16),
        (lambda x: np.sqrt(1 - x) - 0.5, 1.0, 0.75),
        (lambda x: (x + 1e3) - 1e3 - 1e-6 / 3, 10.0, 1e-6 / 3),
        (lambda x: x * x - 2, np.sqrt(2), np.sqrt(2)),
        (lambda x: 1e200 * (x - 1e-100), 0.5e-100, 1e-100),
    ],
    ids=["singular at 0", "singular", "far", "tiny", "edge", "rounded", "warm", "huge"],
)
def test_awkward_roots(fun, x0, answer):
    with np.errstate(all="ignore"):
        result = batch.root(fun, [x0])
    assert result.success[0]
    assert result.x[0] == pytest.approx(answer, rel=1e-6, abs=0)


def test_members_that_start_at_their_roots_pass():
    """Their residuals cannot fall, so only their being warm has them tested."""
    p = np.random.default_rng(0).uniform(1, 9, (50, 3))
    assert batch.root(lambda x: x * x - p, np.sqrt(p)).success.all()


def test_a_singular_root_at_zero_from_a_start_that_has_a_zero():
    def powell(x):
        a, b, c, d = x.T
        return np.stack((a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2), axis=1)

    assert batch.root(powell, [[3.0, -1, 0, 1]]).success[0]


def test_a_flat_region_of_true_roots_is_no_runaway():
    result = batch.root(lambda x: np.sqrt(np.maximum(x, 0) + 1) - 1, [5.0])
    assert result.success[0]
    assert result.x[0] < -0.1


def test_unknowns_that_a_layer_sets_to_zero():
    w, u = layer(np.random.default_rng(2), 16, 64)
    result = batch.fixed_point(lambda z: np.maximum(z @ w + u, 0), 0 * u)
    assert result.success.all()
    assert_array_equal(result.x == 0, result.x @ w + u < 0)


def test_a_map_ends_where_picard_iteration_does():
    assert_allclose(
        batch.fixed_point(lambda x: np.tanh(2 * x), [0.01, -1e-4]).x, [0.957504, -0.957504], rtol=1e-6
    )


def test_it_solves_as_many_as_fsolve_from_far_starts():
    def fun(x, p):
        a, b, c = x.T
        return np.stack((np.sin(a) + b * c, a * b + np.exp(c / 2), a * a - b + c**3), axis=-1) - p

    answer, x0 = np.random.default_rng(0).uniform(-2, 2, (2, 300, 3))
    p = fun(answer, 0)
    with np.errstate(all="ignore"):
        theirs = [fsolve(fun, *given, full_output=True)[0] for given in zip(x0, p, strict=True)]
        result = batch.root(fun, x0, p)
    assert result.success.sum() >= (norm(fun(np.array(theirs), p), axis=1) < 1e-7).sum()
    assert norm(fun(result.x, p), axis=1)[result.success].max() < 1e-6


@pytest.mark.parametrize("solver", [batch.root, batch.fixed_point])
def test_a_sweep_of_meshes(solver):
    a, heats = gallery.poisson(40), np.linspace(1, 6.5, 4)[:, None] / 41**2

    def residual(u):
        return (a @ u.T).T - heats * np.exp(u)

    result = solver(residual if solver is batch.root else lambda u: u - residual(u) / 4, np.zeros((4, 1600)))
    assert result.success.all()
    assert result.nfev < 500


def test_each_member_has_its_own_tolerance():
    scales = np.array([1e-9, 1, 1e9])
    result = batch.root(lambda x: scales * (x**3 - 8), np.ones(3), rtol=1e-3)
    assert (abs(result.x**3 - 8) <= 7e-3).all()
    assert batch.root(lambda x: scales * (x**3 - 8), np.ones(3), atol=1e-3).nit.tolist()[0] == 0


@pytest.mark.parametrize("maxfev", [1, 2, 5, 13, 40])
def test_maxfev_is_kept_and_success_is_never_unchecked(maxfev):
    fun = Counting(lambda x: np.stack((x[:, 0] ** 2 - [4, -1], x[:, 1] - 1), axis=1))
    result = batch.root(fun, np.ones((2, 2)), maxfev=maxfev)
    assert fun.calls == result.nfev <= maxfev
    assert result.status[1] is Status.OUT_OF_BUDGET
    assert result.success[0] == (maxfev == 40)


def test_maxiter_bounds_each_members_moves():
    result = batch.root(lambda x: x**3 - [1, 1000], np.ones(2), maxiter=2)
    assert result.nit.tolist() == [0, 2]
    assert result.status.tolist() == [Status.CONVERGED, Status.OUT_OF_BUDGET]


def test_the_function_may_change_its_argument_and_reuse_its_buffer():
    x0, out = np.ones((1500, 3)), np.empty((1500, 3))
    p = np.linspace(1, 30, 4500).reshape(x0.shape)

    def fun(x):
        assert x.flags.c_contiguous
        x **= 2
        return np.subtract(x, p, out=out)

    assert_allclose(batch.root(fun, x0).x, np.sqrt(p))
    assert (x0 == 1).all()


def test_a_result_can_be_stored():
    result = batch.root(np.sin, [3.0, 6.0])
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"x0": 1.0}, ValueError, "first axis"),
        ({"x0": []}, ValueError, "empty"),
        ({"fun": lambda x: x.T}, ValueError, "runs over the members"),
        ({"fun": lambda x: x[:, :1]}, ValueError, "has shape"),
        ({"fun": 1}, TypeError, "fun must be callable"),
        ({"tol": 1}, TypeError, "rtol and atol"),
    ],
)
def test_misuse_is_named(given, error, words):
    with pytest.raises(error, match=words):
        batch.root(**{"fun": np.sin, "x0": np.ones((4, 3))} | given)
