"""Properties of every run. HYPOTHESIS_PROFILE=thorough tries 10,000 examples of each."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from aaa_array import Status, fixed_point, gallery, methods, root, solve

from .backends import METHODS, Counting, need, random_array


def norm(v):
    return scipy.linalg.norm(v.astype(complex), check_finite=False)


@st.composite
def cases(draw):
    dtype = draw(st.sampled_from(["float64", "float32", "complex128", "complex64"]))
    n = draw(st.sampled_from([1, 2, 3, 5, 8, 20, 60]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    reach = 15 if np.finfo(dtype).eps > 1e-10 else 140
    scales = [10.0 ** draw(st.sampled_from([0, 0, -3, 3, -reach, reach])) for _ in range(2)]
    values = np.geomspace(1, 10.0 ** -draw(st.sampled_from([0, 1, 3, 8, 20])), n)
    left, right = (np.linalg.qr(random_array(rng, (n, n), dtype))[0] for _ in range(2))
    a = {
        "definite": (left * values) @ left.conj().T,
        "general": (left * values) @ right,
        "singular": np.diag(values * (np.arange(n) > 0)),
        "shift": np.roll(np.diag(values), 1, axis=0),
        "skew": left - left.conj().T,
    }[draw(st.sampled_from(["definite", "general", "singular", "shift", "skew"]))]
    options = {
        "method": draw(st.sampled_from(["aaa"] * 5 + METHODS)),
        "memory": draw(st.sampled_from([None, 1, 2, 3, 7, 100])),
        "safeguard": draw(st.sampled_from([True, True, False])),
        "rtol": draw(st.sampled_from([None, 0, 1e-2, 1e-6, 1e-12])),
        "atol": draw(st.sampled_from([None, None, 0, 1e-6])),
        "maxiter": draw(st.sampled_from([0, 1, 5, 40, 100])),
    } | draw(
        st.sampled_from([{}, {}, {"B0": -2.0}, {"B0": "jacobian"}, {"M": "jacobi"}, {"M": "ilu"}, {"M": 0.0}])
    )
    x0 = random_array(rng, n, dtype) * draw(st.sampled_from([0.0, 1.0, 100.0]))
    return (a * scales[0]).astype(dtype), random_array(rng, n, dtype) * scales[1], x0, options


def tolerance(options, start, dtype):
    if options["rtol"] is None and options["atol"] is None:
        return float(np.finfo(dtype).eps) ** 0.5 * start
    return max(options["atol"] or 0, (options["rtol"] or 0) * start)


def check(result, residual, limit, x0, options):
    assert result.nit <= options["maxiter"]
    assert result.success == (result.status is Status.CONVERGED)
    assert (result.x.dtype, result.x.shape) == (x0.dtype, x0.shape)
    assert np.isfinite(result.x).all()
    assert (result.inverse_jacobian @ x0).shape == x0.shape
    if result.success:
        assert norm(residual) <= limit * (1 + 1e-5)


@given(cases())
def test_linear_runs(case):
    a, b, x0, options = case
    copies = a.copy(), b.copy(), x0.copy()
    result = solve(a, b, x0, **options)
    with np.errstate(all="ignore"):
        check(result, a @ result.x - b, tolerance(options, norm(b), b.dtype), x0, options)
    assert all(map(np.array_equal, copies, (a, b, x0)))


TERMS = [
    (lambda x: x + x**3, lambda x: 1 + 3 * x**2),
    (np.expm1, np.exp),
    (np.sin, np.cos),
    (lambda x: np.sqrt(x + 1), lambda x: 0.5 / np.sqrt(x + 1)),
    (lambda x: x + abs(x) / 2, lambda x: 1 + np.sign(x) / 2),
]


@given(cases(), st.sampled_from(TERMS), st.booleans(), st.booleans(), st.sampled_from([1, 2, 10, 400]))
def test_nonlinear_runs(case, term, is_map, has_jac, maxfev):
    a, b, x0, options = case
    start = x0.copy()

    def quietly(function):
        return np.errstate(all="ignore")(function)

    fun = Counting(quietly(lambda x: a @ term[0](x) - b))
    jac = quietly(lambda x: a * term[1](x)) if has_jac or isinstance(options.get("M"), str) else None
    result = (fixed_point if is_map else root)(fun, x0, jac=jac, maxfev=maxfev, **options)
    assert fun.calls == result.nfev <= maxfev
    assert np.array_equal(start, x0)
    residual = quietly(lambda x: x - fun(x) if is_map else fun(x))
    limit = tolerance(options, norm(residual(x0)), x0.dtype)
    if "root already" in result.message:  # the one success that rests on the noise in F, not on rtol
        assert options["rtol"] is options["atol"] is None
        limit = (
            100
            * float(np.finfo(x0.dtype).eps)
            * norm(result.x)
            * (norm(a) + 1)
            * quietly(norm)(1 + abs(term[1](x0)))
        )
    check(result, residual(result.x), limit, x0, options)


@given(
    method=st.sampled_from([*METHODS, methods.AAA(secant_steps=False)]),
    m=st.sampled_from([None, "auto", "jacobi", "ilu", "lu", "amg", "earlier"]),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    entry=st.sampled_from(["solve", "root", "jac", "fixed_point", "scaled", "no root"]),
    side=st.sampled_from([2, 8, 12]),
    options=st.fixed_dictionaries(
        {"memory": st.sampled_from([None, 8]), "maxiter": st.sampled_from([1, 2, 5, 30])}
    ),
    safeguard=st.booleans(),
)
@settings(max_examples=2 * settings().max_examples)
def test_the_operator_is_linear_and_its_adjoint_is_right(method, m, dtype, entry, side, options, safeguard):
    """The entries and the sizes make runs that end on secant, tangent, dense and plain steps."""
    need("pyamg")
    n, rng = side**2, np.random.default_rng(0)
    a = (gallery.convection_diffusion(side, 5) * (0.2 + 0.05j if "complex" in dtype else 0.2)).astype(dtype)
    b, u, v, w = random_array(rng, (4, n), dtype)
    weights = np.geomspace(1e-3, 1e3, n).astype(dtype) if entry == "scaled" else 1
    m = (
        solve(a, u, M=solve(a, v, maxiter=2).inverse_jacobian, maxiter=2).inverse_jacobian
        if m == "earlier"
        else m
    )
    options |= {"method": method, "M": m, "safeguard": safeguard}
    if isinstance(m, str) and entry != "solve":
        options["jac_sparsity"] = a

    def fun(x):
        return x * x + 1 if entry == "no root" else weights * (a @ x + x**3 / 9 - b)

    with np.errstate(all="ignore"):
        if entry == "solve":
            result = solve(a, b, **options)
        elif entry == "fixed_point":
            result = fixed_point(lambda x: x - fun(x), 0 * b, **options)
        else:
            jac = (lambda x: a + sp.diags_array(x * x / 3)) if entry == "jac" else None
            result = root(fun, 0 * b + 0.5, jac=jac, **options)
    c = result.inverse_jacobian
    cu, cv, pulled = c @ u, c @ v, c.H @ w
    size = np.finfo(dtype).eps ** 0.6 * (norm(cu) + norm(cv) + norm(pulled))
    factor = 2 - 1j if "complex" in dtype else 2
    assert norm(c @ (u + factor * v) - cu - factor * cv) <= size
    assert abs(np.vdot(w, cu) - np.vdot(pulled, u)) <= size * norm(w)
