"""Pickled results, from this release and from every earlier format."""

import copy
import dataclasses
import io
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import aaa_array
from aaa_array import Result, _storage, gallery, root, solve

from .backends import PROJECT, load, need
from .stored_runs import check, runs, with_answers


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
    with pytest.raises(ValueError, match="M in this stored"):
        loaded.inverse_jacobian @ loaded.x
    assert_allclose(copy.deepcopy(result).inverse_jacobian @ result.x, [1, 2])


def test_other_libraries_are_refused_with_a_remedy():
    with pytest.raises(TypeError, match=r"Store result\.x"):
        pickle.dumps(solve(lambda v: v, load("torch").array([1.0])))


def sample(name):
    return PROJECT / "tests" / "samples" / f"{name}.pickle"


def test_format_1_with_an_operator_of_scipy_1_17_opens_on_any_scipy():
    result = pickle.loads(sample("format1_operator").read_bytes())
    assert_allclose(gallery.poisson(8) @ result.x, 1)
    assert_allclose(result.inverse_jacobian @ np.ones(64), result.x)


def test_format_1_keeps_its_multigrid_and_its_ilu():
    need("pyamg")
    for operator, v, product, adjoint in pickle.loads(
        pickle.dumps(pickle.loads(sample("format1_named").read_bytes()))
    ):
        assert_allclose(operator @ v, product, rtol=1e-9)
        assert_allclose(operator.H @ v, adjoint, rtol=1e-9)


def test_format_1_with_an_m_whose_class_is_gone_opens_through_load():
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(sample("format1_orphan").read_bytes())
    result = aaa_array.load(sample("format1_orphan"))
    assert_allclose(result.x, [0.5, 1])
    with pytest.raises(ValueError, match="does not open"):
        result.inverse_jacobian @ result.x
    with pytest.raises(TypeError, match="one Result"):
        aaa_array.load(sample("format1"))
    with pytest.raises((pickle.UnpicklingError, EOFError)):
        aaa_array.load(io.BytesIO(sample("format1_orphan").read_bytes()[:-40]))


class Halving:
    def __call__(self, v):
        return v / 2


def test_an_m_that_does_not_open_loses_nothing(monkeypatch):
    stored = pickle.dumps(solve(2 * np.eye(2), [1.0, 2.0], M=Halving()))
    with monkeypatch.context() as patch:
        patch.delattr(sys.modules[__name__], "Halving")
        result = pickle.loads(stored)
        assert_allclose(result.x, [0.5, 1])
        with pytest.raises(ValueError, match=r"does not open.*Halving"):
            result.inverse_jacobian @ result.x
        stored = pickle.dumps(result)
    assert_allclose(pickle.loads(stored).inverse_jacobian @ [1.0, 2.0], [0.5, 1])


def test_an_m_on_a_grid_keeps_its_shape():
    result = solve(lambda v: 2 * v, np.ones((2, 3)), M=np.fliplr, grid=True, maxiter=1)
    v = np.arange(6.0)
    assert_allclose(pickle.loads(pickle.dumps(result)).inverse_jacobian @ v, result.inverse_jacobian @ v)
