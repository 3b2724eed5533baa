"""The models of the shared folder, where it is present: what releases solved, and at what cost."""

import importlib
from collections import Counter

import numpy as np
import pytest
from numpy.linalg import norm

from aaa_array import fixed_point, root

from . import scalar_problems
from .backends import shared

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of overflow in the problems themselves


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(shared("study"))
    return importlib.import_module


@pytest.fixture
def models(study):
    return study("models")


def solved(case, **options):
    result = (fixed_point if case.is_map else root)(case.fun, case.x0, **case.options | options)
    assert result.success
    return result


def test_what_a_release_solved_stays_solved(study):
    released = study("released")
    missed, lost, mean = released.compare(released.corpus())
    assert len(missed) <= 3
    assert len(lost) <= 1
    assert mean <= 0.87  # rounding alone moves it by a few hundredths


@pytest.mark.parametrize("family", ["maps", "systems"])
def test_work_beside_the_best_peer(study, family):
    cases = [case for case in getattr(study("families"), family)() if case.name != "exponential"]
    missed, mean, _ = study("wide").compare(cases)
    assert not missed
    assert mean <= 0.95


def test_a_batch_of_one_and_root_agree_on_minpacks_roots(study):
    words = Counter(
        scalar_problems.outcome(fun, x0, None, lambda x, fun=fun: norm(fun(x)) <= 1e-4)
        for _, fun, x0 in study("minpack").cases()
    )
    assert set(words) <= {"both", "neither", "only root"}
    assert words["only root"] <= 8


def test_the_termination_test_is_cheap(models):
    assert solved(models.picard(60)).nfev <= 16
    assert solved(models.kinetics_step(10)).nfev <= 48
    assert solved(models.kinetics_step(10), atol=np.geomspace(1e-8, 1e-14, 10)).nfev <= 16


def test_a_run_does_not_go_back_from_a_good_point_to_the_start(models):
    result = solved(models.junction(60, 0.2))
    assert result.nfev <= 800
    assert result.residual_norm < 1e-8 * result.history[0]


def test_bending_takes_about_as_many_jacobians_as_newtons_method(models):
    assert solved(models.valleys(52)).njev <= 3
    assert solved(models.cantilever(60)).njev <= 6


def test_an_exponential_fit(models):
    assert solved(next(case for case in models.cases() if case.name == "exponential fit")).nfev <= 282


def test_a_dense_jacobian_of_a_grid_is_factorised(models):
    result = solved(models.power_grid(900))
    assert (result.preconditioner, result.njvp < 40) == ("lu", True)


def test_a_root_inside_the_box_is_found(models):
    assert solved(models.junction(10, 1.0, True)).x == pytest.approx(
        solved(models.junction(10, 1.0)).x, abs=1e-4
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mixture_whose_cholesky_factor_fails_outside_its_domain(models, seed):
    case = models.full_mixture(seed)
    x = solved(case).x
    assert norm(case.fun(x) - x) < 1e-6


def test_the_elastic_net_costs_little_more_than_unguarded_anderson(study):
    score, make = study("score"), study("workloads").elastic_net

    def counts(problem):
        tolerance = 1e-8 * norm(problem.fun(problem.x0))
        solvers = score.plain_anderson, lambda fun, x0, atol: root(fun, x0, atol=atol)
        return [score.evaluations(solver, problem.fun, problem.x0, tolerance, 6000) for solver in solvers]

    unguarded, ours = np.array([counts(make(seed)) for seed in range(16)]).T
    assert np.mean(ours / unguarded) <= 1.4
    assert all(counts(make(seed, *shape))[1] for seed in range(3) for shape in ((30, 40), (300, 300)))
