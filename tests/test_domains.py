"""A domain error at a point that the solver chose is a reason to step back."""

import math

import numpy as np
import pytest

from aaa_array import Status, fixed_point, root

from .backends import METHODS, need


def cholesky_log(x):
    return 2 * np.log(np.linalg.cholesky(np.reshape(x, (1, 1)))) + 3


def strict_log(x):
    with np.errstate(all="raise"):
        return np.log(x) + 3


@pytest.mark.parametrize("fun", [lambda x: math.log(x) + 3, cholesky_log, strict_log])
def test_the_step_is_shortened(fun):
    result = root(fun, 5.0)
    assert result.success
    assert result.x == pytest.approx(math.exp(-3))
    assert "raised" not in result.message


def test_so_it_is_in_another_library():
    torch = need("torch")
    result = root(lambda x: 2 * torch.linalg.cholesky(x[None]).log() + 3, torch.tensor([5.0]))
    assert float(result.x) == pytest.approx(math.exp(-3), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_failure_names_the_error(method):
    result = root(lambda x: math.sqrt(x) + 1, 4.0, method=method)
    assert result.status is Status.STAGNATED
    assert "raised ValueError: " in result.message


def test_the_jacobian_that_comes_with_f_is_that_of_the_point():
    assert root(lambda x: (math.log(x) + 3, 1 / x), 5.0, jac=True).x == pytest.approx(math.exp(-3))


def test_an_objective_may_raise_one_too():
    def objective(x):
        return float(x) - 1e-2 * math.log(x)

    result = fixed_point(lambda x: 0.1 * math.sqrt(x), 50.0, objective=objective)
    assert result.x == pytest.approx(1e-2)


@pytest.mark.parametrize("error", [ValueError("a bug"), KeyError("a bug")])
def test_any_other_exception_propagates(error):
    def fun(x):
        if x != 5:
            raise error
        return x

    with pytest.raises(type(error), match="a bug"):
        root(fun, 5.0)


def test_so_does_any_at_the_start():
    with pytest.raises(ZeroDivisionError):
        root(lambda x: 1 / float(x), 0.0)
    with pytest.raises(ZeroDivisionError):
        fixed_point(np.cos, 0.0, objective=lambda x: 1 / float(x))
