"""Pickled results, from this release and from every earlier format."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.sparse.linalg import LinearOperator

from aaa_array import Result, _storage, gallery, root, solve

from .backends import PROJECT, load
from .stored_runs import runs, with_answers


def check(stored):
    for result, x, status, nit, product in stored.values():
        assert isinstance(result, Result)
        assert isinstance(result.inverse_jacobian, LinearOperator)
        assert (result.x.tolist(), result.status.name, result.nit) == (x, status, nit)
        assert_allclose(result.inverse_jacobian @ np.ones(16), product, rtol=1e-5)


def test_round_trip():
    stored = with_answers(runs())
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(stored))))
    check(loaded)
    for name in {field.name for field in dataclasses.fields(Result)} - {"inverse_jacobian"}:
        assert_equal(getattr(loaded["amg"][0], name), getattr(stored["amg"][0], name))


@pytest.mark.parametrize("version", range(1, _storage.FORMAT + 1))
def test_saved_samples_open(version):
    check(pickle.loads((PROJECT / "tests" / "samples" / f"format{version}.pickle").read_bytes()))


def test_a_loaded_result_resumes_the_run():
    problem = gallery.bratu(30)
    cut = pickle.loads(pickle.dumps(root(problem.fun, problem.x0, M=gallery.fast_poisson(30), maxiter=3)))
    resumed = root(problem.fun, cut.x, M=cut.inverse_jacobian, atol=1e-10)
    assert resumed.success
    assert resumed.nfev < 12


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        _storage.load_result({"format": _storage.FORMAT + 1})


def test_an_m_that_cannot_be_pickled_does_not_lose_the_rest():
    result = solve(np.eye(2), [1.0, 2.0], M=lambda v: v)
    with pytest.warns(RuntimeWarning, match="M cannot be pickled"):
        loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.x, [1, 2])
    with pytest.raises(ValueError, match="M cannot be pickled"):
        loaded.inverse_jacobian @ loaded.x
    assert_allclose(copy.deepcopy(result).inverse_jacobian @ result.x, [1, 2])


def test_other_libraries_are_refused_with_a_remedy():
    with pytest.raises(TypeError, match=r"Store result\.x"):
        pickle.dumps(solve(lambda v: v, load("torch").array([1.0])))
