"""Inputs as SciPy's users write them."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Accelerator, Status, aaa, fixed_point, gallery, inverse, root, solve

from .backends import Counting, need

A, B = gallery.convection_diffusion(10), np.random.default_rng(0).standard_normal(100)


def blur(image):
    return image + scipy.ndimage.uniform_filter(image, 3)


@pytest.mark.parametrize("shape", [(10, 10), (4, 5, 5), (100, 1)])
def test_a_grid_is_one_system(shape):
    def halve(image):
        assert image.shape == shape
        return image / 2

    image = B.reshape(shape)
    result = solve(blur, blur(image), 0 * image, M=halve, grid=True)
    assert_allclose(result.x, image, atol=1e-6)
    assert solve(blur, image, M=result.inverse_jacobian, grid=True).fun.shape == shape
    assert_allclose(solve(A, (A @ B).reshape(shape), grid=True).x, image, atol=1e-5)


def test_without_grid_a_warning_names_both_readings():
    image = B.reshape(10, 10)
    with pytest.warns(UserWarning, match=r"grid=True.*grid=False") as caught:
        unsure = solve(blur, image)
    assert caught[0].filename == __file__
    assert_allclose(unsure.x, solve(blur, image, grid=False).x)
    assert solve(sla.aslinearoperator(np.eye(10)), image).success
    with pytest.raises(ValueError, match="grid=True"):
        solve(blur, B.reshape(4, 5, 5))


@pytest.fixture(params=["pandas", "xarray"])
def labelled(request):
    package = need(request.param)
    if request.param == "pandas":
        return lambda **entries: package.Series(entries, dtype=float)
    return lambda **entries: package.DataArray(np.array([*entries.values()], float), {"name": list(entries)})


def test_a_function_may_use_the_labels(labelled):
    fun = Counting(lambda x: [x.loc["a"] - 1, x.loc["b"] ** 3 - 8])
    result = root(fun, labelled(b=3, a=3), jac=lambda x: [[0, 1], [3 * float(x.loc["b"]) ** 2, 0]])
    assert_allclose(result.x, [2, 1])
    assert result.nfev == fun.calls


def test_results_in_another_order_are_matched_by_label(labelled):
    target, x0 = labelled(c=3, a=1, b=2), labelled(a=0, b=0, c=0)
    assert_allclose(root(lambda x: target - x, x0).x, [1, 2, 3])
    assert_allclose(fixed_point(lambda x: (target + x) / 2, x0).x, [1, 2, 3])
    assert_allclose(Accelerator().step(x0, target), [1, 2, 3])


def test_a_function_that_goes_by_position_still_gets_arrays():
    series, kinds = need("pandas").Series, set()

    def fun(x):
        kinds.add(type(x))
        return x - [1, 2]

    assert_allclose(root(fun, series({"a": 0.0, "b": 0.0})).x, [1, 2])
    assert kinds == {np.ndarray}
    assert_allclose(
        root(lambda x: series({"b": x[1] - 2, "a": x[0] - 1}), series({"a": 0.0, "b": 0.0})).x, [1, 2]
    )


def test_a_labelled_jacobian_and_transposed_axes():
    pandas, xarray = need("pandas"), need("xarray")
    matrix = pandas.DataFrame([[1.0, 5.0], [0.0, 2.0]], ["b", "a"], ["b", "a"])
    result = root(
        lambda x: matrix @ x.loc[["b", "a"]] - 2, pandas.Series({"a": 0.0, "b": 0.0}), jac=lambda x: matrix
    )
    assert_allclose(result.x, [1, -3])
    assert result.history[1] < 1e-12
    target = xarray.DataArray(np.arange(4.0).reshape(2, 2), dims=("y", "x"))
    assert_allclose(fixed_point(lambda x: (target + x) / 2, 0 * target.T).x, target.T, atol=1e-8)


def test_aaa_goes_on_in_double_precision_where_it_must():
    a, b = gallery.poisson(100), np.ones(10_000, "f")
    x, info = aaa(a, b)
    assert (info, x.dtype) == (0, "d")
    assert norm(a @ x - b) <= 1e-5 * norm(b)
    assert aaa(a, b, rtol=1e-2)[0].dtype == "f"
    assert aaa(a.astype("f"), b)[1] > 0


def test_restart_and_mb_are_those_of_gmres():
    for options in (
        {"restart": 5, "maxiter": 1},
        {"x0": "Mb", "M": np.diag(1 + B**2), "restart": 1, "maxiter": 0},
    ):
        x, info = aaa(A, B, **options)
        expected = options["M"] @ B if "M" in options else sla.gmres(A, B, **options)[0]
        assert (info, np.allclose(x, expected)) == (1, True)
    for m in (None, "ilu", (1 + 1j) * np.eye(100)):
        assert aaa(A, B, "Mb", M=m, restart=30, maxiter=10)[1] == 0
    assert aaa(A, B, restart=5, maxiter=3, callback=print, callback_type="legacy")[1] == 3
    shown = []
    x, info = aaa(A, B, restart=7, callback=shown.append, callback_type="x")
    assert (len(shown), shown[-1].tolist()) == (
        math.ceil(solve(A, B, memory=7, rtol=1e-5).nit / 7),
        x.tolist(),
    )
    assert aaa(A, B, rtol=np.inf, atol=np.inf)[1] == 0
    for wrong in ({"x0": "b"}, {"restart": 3, "memory": 3}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            aaa(A, B, **wrong)


@pytest.mark.parametrize("side", [4, 20])
@pytest.mark.parametrize("m", [None, "lu"])
def test_jac_may_come_beside_f(side, m):
    problem, buffer = gallery.burgers(side), np.empty((side**2, side**2))

    def both(x):
        buffer[:] = problem.jac(x).toarray()
        return problem.fun(x), buffer

    result = root(counted := Counting(both), problem.x0, jac=True, M=m)
    expected = root(problem.fun, problem.x0, jac=lambda x: problem.jac(x).toarray(), M=m)
    assert_allclose(result.history, expected.history, rtol=1e-4, atol=1e-12)
    assert counted.calls == result.nfev <= expected.nfev + result.njev / 2


def test_jac_false_and_fields_by_name():
    result = root(np.sin, 3.0, jac=False)
    assert result["x"] is result.x
    assert (dict(result)["nfev"], "success" in result, result.get("hess")) == (result.nfev, True, None)
    with pytest.raises(KeyError):
        result["keys"]
    with pytest.raises(TypeError, match="pair"):
        root(np.sin, 3.0, jac=True)


@pytest.mark.parametrize("name", ["tol", "xtol", "options"])
@pytest.mark.parametrize("entry", [root, fixed_point, solve, aaa, inverse])
def test_scipys_names_for_tolerances_are_answered(entry, name):
    with pytest.raises(TypeError, match=f"{name}.*rtol and atol"):
        entry(np.eye(1), **{name: 1e-6})


@pytest.mark.parametrize("factors", ["float32", "float64", "complex128"])
def test_superlu_as_m(factors, dtype):
    lu = sla.splu(A.tocsc().astype(factors))
    result = solve(A, B.astype(dtype), M=lu, rtol=1e-4)
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(A.T @ (inverse(A.astype(factors), M=lu, rtol=1e-5).H @ B), B, atol=1e-3)


def test_a_matrix_of_the_package_sparse():
    a = need("sparse").COO.from_scipy_sparse(A)
    for x in (solve(a, B, M="auto").x, inverse(a) @ B, root(lambda x: A @ x - B, B, jac=lambda x: a).x):
        assert_allclose(A @ x, B, atol=1e-6)


def test_sympys_numbers_and_object_arrays():
    sympy = need("sympy")
    assert_allclose(root(lambda x: sympy.Matrix([sympy.exp(x[0]) - 2]), [Fraction(1, 2)]).x, math.log(2))
    assert_allclose(root(lambda x: [x[0] * sympy.Integer(2) - sympy.I], [0.0]).x, 0.5j)
    assert_allclose(
        root(lambda x: np.array([np.complex64(x[0] - 1j)], object), [0.0], rtol=1e-5).x, 1j, rtol=1e-4
    )
    for wrong in (sympy.Symbol("y"), None, "1.5"):
        with pytest.raises(TypeError, match="numbers"):
            root(lambda x, wrong=wrong: np.array([wrong], object), [0.0])


def test_an_exception_at_a_trial_point_carries_the_result():
    def fun(x):
        if x < 0:
            raise ValueError("negative")
        return math.log(x) + 3

    with pytest.raises(ValueError, match="negative") as caught:
        root(fun, 5.0)
    assert caught.value.result.status is Status.STOPPED
    assert 0 < caught.value.result.x <= 5
    assert "return NaN" in caught.value.__notes__[0]
    assert "pass bounds" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match=r"math domain error|expected a positive") as caught:
        root(math.log, -1.0)
    assert not hasattr(caught.value, "result")


@pytest.mark.parametrize("fun", [lambda x: np.ma.log(x) + 3, lambda x: [np.ma.log(x[0]) + 3]])
def test_masked_counts_as_nan(fun):
    assert_allclose(root(fun, [5.0]).x, math.exp(-3))
    assert root(fun, [-1.0]).status is Status.NOT_FINITE


@pytest.mark.parametrize("n", [1, 3, 100])
@pytest.mark.parametrize("outer", ["f", "d"])
def test_single_precision_inside_the_function_is_named(n, outer):
    def fun(x):
        x = x.astype("f")
        return (x**3 + np.roll(x, 1) - np.linspace(1.1, 2.7, n, dtype="f")).astype(outer)

    result = root(fun, np.ones(n), rtol=1e-12)
    assert result.success or "precision" in result.message
    assert "no solution" not in root(fun, np.ones(n)).message


def test_printing_shows_x_shortened(backend):
    text = repr(solve(2.0, backend.array(np.arange(1000.0) + 3)))
    assert ("1.5" in text, "501." in text, len(text) < 400) == (True, True, True)


@pytest.mark.parametrize("maxfev", [1, 2])
def test_a_complex_jac_costs_no_second_start(maxfev):
    fun = Counting(lambda x: x - 1)
    assert (
        root(fun, np.zeros(2), jac=lambda x: (1 + 1j) * np.eye(2), maxfev=maxfev).nfev == fun.calls == maxfev
    )
