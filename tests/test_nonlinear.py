"""`root` and `fixed_point` on problems with known roots."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Status, fixed_point, gallery, methods, root

from .backends import METHODS, Counting, near_identity, shared


def cubic_problem(backend, n, dtype):
    """A x + x^3 / 20 = b, with its root."""
    a, solution = near_identity(n, dtype, 0.2)
    solution = solution / 2
    a, b = backend.array(a), backend.array(a @ solution + solution**3 / 20)
    return (lambda x: a @ x + x * x * x / 20 - b), solution


@pytest.mark.parametrize("method", METHODS)
def test_every_method_library_and_dtype(backend, dtype, method):
    fun, solution = cubic_problem(backend, 6, dtype)
    x0 = backend.array(np.zeros(6), dtype)
    result = root(fun, x0, method=method)
    assert result.success
    assert (type(result.x), result.x.dtype, result.x.device) == (type(x0), x0.dtype, x0.device)
    assert_allclose(backend.host(result.x), solution, atol=20 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("n", [6, 60])
def test_newton_steps_on_every_library_and_dtype(backend, dtype, n):
    fun, solution = cubic_problem(backend, n, dtype)
    settings = methods.AAA(secant_steps=False)
    result = root(fun, backend.array(np.zeros(n), dtype), method=settings, memory=6)
    assert result.success
    assert result.steps["tangent"]
    assert_allclose(backend.host(result.x), solution, atol=20 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("side", [4, 30])
@pytest.mark.parametrize("given", ["sparse", "dense", "operator", "callable", "jvp"])
@pytest.mark.parametrize("entry", [root, fixed_point])
def test_derivatives_are_used(side, given, entry):
    problem = gallery.bratu(side)
    sign, shift = (1, 0) if entry is root else (-1, 1)
    fun = Counting(lambda x, c: shift * x + sign * c * problem.fun(x))

    def jac(x, c):
        j = shift * sp.eye_array(side**2) + sign * c * problem.jac(x)
        return {"dense": j.toarray(), "operator": sla.aslinearoperator(j), "callable": j.dot}.get(given, j)

    options = {"jvp": lambda x, v, c: jac(x, c) @ v} if given == "jvp" else {"jac": jac}
    result = entry(fun, problem.x0, args=(0.25,), rtol=1e-9, **options)
    assert result.success
    assert norm(problem.fun(result.x)) <= 1e-9 * norm(problem.fun(problem.x0))
    assert fun.calls == result.nfev <= 12
    assert result.njvp if given == "jvp" else result.njev


def test_bratu_takes_fewer_evaluations_than_newton_krylov():
    problem, m = gallery.bratu(60), gallery.fast_poisson(60)
    tolerance = 1e-8 * norm(problem.fun(problem.x0))
    for preconditioner, share in ((None, 1.0), (m, 0.4)):
        theirs = Counting(problem.fun)
        x = scipy.optimize.newton_krylov(
            theirs, problem.x0, f_tol=tolerance, tol_norm=norm, inner_M=preconditioner
        )
        result = root(problem.fun, problem.x0, M=preconditioner, atol=tolerance)
        assert_allclose(result.x, x, atol=1e-6)
        assert result.nfev <= share * theirs.calls
        assert sum(result.steps.values()) == result.nit == len(result.history) - 1


@pytest.mark.parametrize(
    "problem",
    [gallery.elastic_net(), gallery.burgers(40, 60), gallery.h_equation(100, 1.0), gallery.bratu(40, 6.8)],
)
def test_hard_large_problems(problem):
    result = root(problem.fun, problem.x0, rtol=1e-8, maxfev=2000)
    assert result.success


def test_minpack_from_f_alone(monkeypatch):
    monkeypatch.syspath_prepend(shared("study"))
    import minpack

    with np.errstate(all="ignore"):
        runs = [root(f, x0, atol=1e-8, maxfev=400 * (x0.size + 1)) for _, f, x0 in minpack.cases()]
    assert sum(run.success for run in runs) >= 52


@pytest.mark.parametrize("n", [4, 100, 1000])
@pytest.mark.parametrize("scaled", ["equations", "unknowns"])
def test_bad_scaling(n, scaled):
    scales = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, n))
    rows, columns = (scales, 1.0) if scaled == "equations" else (1.0, scales)

    def fun(x):
        y = x / columns
        return rows * (y + y**3 - np.roll(y, 1) / 4 - 1.75)

    result = root(fun, np.full(n, 0.5) * columns, rtol=1e-14 if scaled == "equations" else 1e-8)
    assert result.success
    assert_allclose(result.x / columns, 1, rtol=0.05 if scaled == "equations" else 1e-6)


@pytest.mark.parametrize("n", [1, 3, 1000])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_unknowns_far_from_unit_size(n, scale, start):
    result = root(lambda x: (x / scale) ** 3 + x / scale - 10, np.full(n, start * scale))
    assert result.success
    assert_allclose(result.x, 2 * scale, rtol=1e-6)


@pytest.mark.parametrize("n", [2, 100, 1000])
def test_a_stationary_start(n):
    result = root(lambda x: x**2 - 1, np.zeros(n), jac=lambda x: sp.diags_array(2 * x))
    assert result.success
    assert_allclose(abs(result.x), 1, rtol=1e-6)


@pytest.mark.parametrize("n", [2, 1000])
def test_a_start_on_the_edge_of_the_domain(n):
    with np.errstate(invalid="ignore"):
        assert_allclose(root(lambda x: np.sqrt(1 - x) - 2, np.ones(n)).x, -3, rtol=1e-6)


def test_it_leaves_a_local_minimum_of_the_residual():
    assert_allclose(root(lambda x: x**3 - 2 * x + 2, 1.0).x, -1.769292354, rtol=1e-7)


@pytest.mark.parametrize("n", [1, 1000])
def test_a_start_at_the_root_passes_at_once(n):
    result = root(lambda x: x * x - 2, np.full(n, np.sqrt(2)))
    assert (result.success, result.nit) == (True, 0)


def test_a_solution_passes_as_the_next_start():
    problem = gallery.bratu(30)
    assert root(problem.fun, root(problem.fun, problem.x0).x).success


def test_a_huge_equation_does_not_hide_one_with_no_root():
    assert not root(lambda x: [1e20 * (x[0] ** 2 - 2), x[1] ** 2 + 4], [np.sqrt(2), 1.0], atol=1e-6).success


@pytest.mark.parametrize("n", [1, 5, 1000])
def test_fixed_point_goes_where_picard_iteration_does(n):
    start = np.geomspace(0.001, 0.1, n)
    with np.errstate(invalid="ignore"):
        assert_allclose(fixed_point(np.sqrt, start).x, 1, rtol=1e-6)
    assert_allclose(fixed_point(lambda x: x + x * (1 - x) / 4, start).x, 1, rtol=1e-6)


@pytest.mark.parametrize("slope", [-3.0, 1.01, 2.0])
def test_fixed_point_finds_a_repelling_point_when_there_is_no_other(slope):
    assert_allclose(fixed_point(lambda x: slope * (x - 1) + 1, np.zeros(3)).x, 1, rtol=1e-6)


@pytest.mark.parametrize("n", [2, 80])
@pytest.mark.parametrize("method", ["aaa", "aaa-random", "anderson2", "broyden1"])
def test_a_term_that_is_not_holomorphic_away_from_the_start(n, method):
    solution = np.exp(1j * np.arange(n)) * np.linspace(0.5, 1, n)
    load = solution * (1 + abs(solution) ** 2)
    result = root(
        lambda z: z * (1 + abs(z) ** 2) - load, np.zeros(n, complex), method=method, M=np.eye(n) / 2
    )
    assert result.status is Status.CONVERGED
    assert_allclose(result.x, solution, atol=1e-6)
    assert (result.inverse_jacobian @ solution).shape == (n,)


def test_full_steps_without_the_safeguard():
    seen = []
    root(np.arctan, 2.0, jac=lambda x: 1 / (1 + x**2), safeguard=False, maxiter=1, callback=seen.append)
    assert seen[0].x == pytest.approx(2 - 5 * np.arctan(2))


@pytest.mark.parametrize("start", [-30.0, -100.0, -1000.0])
def test_secant_steps_from_a_far_start_do_not_settle_the_basin(start):
    def broyden_tridiagonal(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = root(broyden_tridiagonal, np.full(1000, start), atol=1e-9, maxfev=1000)
    assert result.success
    assert_allclose(result.x[500], -(0.5**0.5))
