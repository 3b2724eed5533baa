"""Inputs of kinds that users have reported against other solvers."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import Accelerator, Status, aaa, fixed_point, gallery, inverse, root, solve

from .backends import METHODS, near_identity, need

C = np.arange(6.0).reshape(2, 3)


def powell(x):
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]


def read_only(v):
    v = 2 * v
    v.flags.writeable = False
    return v


@pytest.mark.parametrize(
    ("entry", "problem", "given", "answer"),
    [
        (root, lambda x: x**3 + x - 10, 1e5, 2.0),
        (root, lambda x: np.log(x) - 1, 10, np.e),
        (root, lambda x: np.emath.log(x) - 1, 10, np.e),
        (fixed_point, np.sqrt, 0.01, 1.0),
        (fixed_point, lambda x: 0 * x, 3, 0.0),
        (fixed_point, lambda x: x / 2 + C, np.zeros((2, 3)), 2 * C),
        (root, lambda z: z + np.conj(z) / 2 - (3 + 1j), 0j, 2 + 2j),
        (root, lambda z: z - 1j, 0.0, 1j),
        (root, lambda x: x + 0.1 * x**3 - (1.1, 2.8), np.zeros(2, "f"), np.array([1, 2], "f")),
        (solve, np.diag([1, 2]), [0, 0], [0.0, 0.0]),
        (solve, lambda v: v, (1, 2, 3), [1.0, 2.0, 3.0]),
        (solve, read_only, (2, 4, 6), [1.0, 2.0, 3.0]),
        (solve, [[2, 1j], [-1j, 2]], (3, 0), [2, 1j]),
        (solve, np.array([[2, 1j], [-1j, 2]]).dot, (3, 0), [2, 1j]),
        (solve, np.roll(np.eye(8), 1, 0), np.eye(8)[0], np.eye(8)[7]),
    ],
)
def test_right_answer(entry, problem, given, answer):
    with np.errstate(invalid="ignore", divide="ignore"):
        result, answer = entry(problem, given), np.asarray(answer)
    assert result.success
    assert (result.x.shape, result.x.dtype) == (answer.shape, answer.dtype)
    assert_allclose(result.x, answer, atol=10 * np.finfo(answer.dtype).eps ** 0.5)


def test_zero_slope_at_the_start():
    result = root(lambda x: x**2 - 4 * x, 2)
    assert result.success
    assert min(abs(result.x), abs(result.x - 4)) < 1e-7


@pytest.mark.parametrize("start", [1.0, 1e6])
@pytest.mark.parametrize(("n", "budget"), [(1, 250), (100, 4000), (1000, 2500)])
def test_no_root(start, n, budget):
    result = root(lambda x: x**2 + 4, np.full(n, start))
    assert result.status is Status.STAGNATED
    assert result.nfev < budget


@pytest.mark.parametrize("factor", [1, -1, 1e12, -1e12, 1e-12, -1e-12])
@pytest.mark.parametrize("method", METHODS)
def test_sign_and_scale_of_the_jacobian(factor, method):
    result = root(lambda x: factor * (x - 1), np.zeros(3), method=method)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-6)


def test_singular_jacobian_at_the_root():
    result = root(powell, [3, -1, 0, 1])
    assert result.success
    assert_allclose(result.x, 0, atol=1e-4)


def test_not_square():
    with pytest.raises(ValueError, match=r"size 1.* 2"):
        root(lambda x: x[0] + 2 * x[1] - 3, [0, 0])


def test_the_start_is_the_solution():
    result = solve(3 * np.eye(2), (3, 6), (1, 2))
    assert (result.success, result.nit, list(result.x)) == (True, 0, [1, 2])


def test_zero_right_hand_side_with_a_start():
    assert_array_equal(solve(np.diag([1, 2]), [0, 0], [5, 5]).x, 0)


def test_a_cyclic_shift_cut_short():
    assert solve(np.roll(np.eye(8), 1, 0), np.eye(8)[0], maxiter=4).status is Status.OUT_OF_BUDGET


@pytest.mark.parametrize("method", METHODS)
def test_converging_on_the_last_step_or_evaluation_allowed(method):
    problem, (a, b) = gallery.h_equation(20, 0.5), near_identity(20)
    free = root(problem.fun, problem.x0, method=method)
    assert root(problem.fun, problem.x0, method=method, maxiter=free.nit, maxfev=free.nfev).success
    assert solve(a, b, method=method, maxiter=solve(a, b, method=method).nit).success


@pytest.mark.parametrize("entry", [root, fixed_point, solve, aaa, inverse, Accelerator])
def test_a_misspelt_option(entry):
    args = {inverse: (np.eye(1),), Accelerator: ()}.get(entry, (np.cos, 1.0))
    with pytest.raises(TypeError, match="memroy"):
        entry(*args, memroy=3)


def frozen(array):
    array = array.copy()
    array.flags.writeable = False
    return array


ARRAY_FORMS = {
    "list": lambda v: v.tolist(),
    "tuple": lambda v: tuple(v.tolist()),
    "integers": lambda v: v.astype(np.int32),
    "fortran": np.asfortranarray,
    "strided": lambda v: np.repeat(v, 2, axis=0)[::2],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "read-only": frozen,
    "big-endian": lambda v: v.astype(">f8"),
    "pandas": lambda v: (need("pandas").Series if v.ndim == 1 else need("pandas").DataFrame)(v),
}
A, B = np.array([[4.0, 1, 0], [2, 5, 1], [0, 3, 6]]), np.array([1.0, 2, 3])


@pytest.mark.parametrize("form", ARRAY_FORMS.values(), ids=ARRAY_FORMS)
def test_forms_of_arrays(form):
    assert_allclose(solve(form(A), form(B), form(B), M=form(np.eye(3))).x, solve(A, B, B).x, rtol=1e-13)
    result = root(lambda x: A @ x + x**3 - B, form(B))
    assert_array_equal(result.x, root(lambda x: A @ x + x**3 - B, B).x)
    assert type(result.x) is np.ndarray


def test_columns_and_matrices_keep_their_shape():
    assert solve(A, B[:, None]).x.shape == root(lambda x: A @ x - 1, B[:, None]).x.shape == (3, 1)
    assert_allclose(fixed_point(lambda x: x / 2 + C, np.asfortranarray(C)).x, 2 * C, atol=1e-7)
    assert_allclose(solve(sp.csr_matrix(A).todense(), B).x, np.linalg.solve(A, B))
    assert solve(2, 3).x == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("m", [None, "jacobi", "ilu", "lu", "amg"])
@pytest.mark.parametrize("entries", [int, float])
def test_sparse_formats_with_duplicate_and_unsorted_entries(name, kind, m, entries):
    data, indices = np.array([1, 3, 1, 1, 5, 2, 6, 3], entries), [1, 0, 0, 2, 1, 0, 2, 1]
    messy = kind((data, indices, [0, 3, 6, 8]), shape=(3, 3)).asformat(name)
    stored = messy.nnz
    assert_allclose(solve(messy, B, M=m).x, np.linalg.solve(A, B), rtol=1e-7)
    assert messy.nnz == stored


@pytest.mark.parametrize("spmatrix", [False, True])
def test_a_matrix_market_file(spmatrix):
    text = "%%MatrixMarket matrix coordinate integer symmetric\n2 2 3\n1 1 2\n2 1 1\n2 2 3\n"
    assert_allclose(solve(scipy.io.mmread(io.StringIO(text), spmatrix=spmatrix), [3, 4]).x, 1)
