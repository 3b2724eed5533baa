"""The benchmark judges by the true residual and counts outside the solver. Nothing here is timed."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from benchmarks import measure, peers, problems


def test_a_wrong_answer_is_a_failure():
    case = next(problems.linear_problems([5]))
    outcome = measure.linear(lambda a, b, m: a @ b, case, 100)
    assert (outcome.solved, outcome.work) == (False, 1)


@pytest.mark.parametrize("name", peers.LINEAR)
def test_linear_peers_are_set_up_to_succeed(name):
    assert measure.linear(peers.LINEAR[name], next(problems.linear_problems([8])), 500).solved


@pytest.mark.parametrize("name", peers.NONLINEAR)
def test_nonlinear_peers_are_set_up_to_succeed(name):
    case = next(case for case in problems.nonlinear_problems([10]) if case.name == "bratu, M")
    assert measure.measure(measure.nonlinear, peers.NONLINEAR[name], case).solved


@pytest.mark.parametrize("text", ["1 1:2 3:4\n-1 2:5\n", "\ufeff+1\t1:2.0  3:4 # note\r\n\r\n-1 2:5e0"])
def test_libsvm_reader(tmp_path, text):
    (tmp_path / "data").write_bytes(text.encode())
    features, labels = problems.read_libsvm(tmp_path / "data")
    assert_array_equal(features.toarray(), [[2, 0, 4], [0, 5, 0]])
    assert_array_equal(labels, np.array([1, -1]))


def test_a_map_that_loses_its_total_is_a_failure():
    case = next(case for case in problems.map_problems() if case.name == "markov chain")
    assert measure.nonlinear(peers.MAPS["aaa"], case, 500).solved
    assert not measure.nonlinear(lambda fun, x, m, tolerance: fun(0 * x), case, 500).solved
