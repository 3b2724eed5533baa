"""`implicit`: gradients agree with differences, and what is not supported says so."""

import gc
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import aaa_array
from aaa_array import ConvergenceError, gallery, implicit

from .autodiff import Jax, Torch
from .backends import load, near_identity, need, random_array


def test_the_slope_of_a_root(ad):
    def x(p):
        return implicit.root(lambda x, p: x**3 + x - p, ad.array(1.0), (p,))

    assert ad.gradient(x, 10.0) == pytest.approx(1 / 13)
    assert ad.host(x(ad.array(10.0))) == pytest.approx(2)


@pytest.mark.parametrize("name", ["root", "fixed_point"])
def test_gradients_in_args_and_in_what_is_closed_over(ad, name):
    a, b = near_identity(3)

    def x(a, b):
        def fun(x, b):
            return (a @ x + ad.xp.sin(x) / 4 - b) if name == "root" else ad.xp.tanh(a @ x / 2 + b)

        return getattr(implicit, name)(fun, ad.array(np.zeros(3)), (b,))

    ad.check(x, a, b)


@pytest.mark.parametrize("form", ["matrix", "function", "columns", "function of columns", "grid", "number"])
def test_gradients_of_a_linear_solve(ad, form):
    a, b = near_identity(3)
    b = b if form in ("matrix", "function", "number") else np.column_stack((b, b**2))

    def x(a, b):
        given = {"matrix": a, "columns": a, "number": a[0, 0]}.get(form, lambda v: a @ v)
        return implicit.solve(given, b, grid=form == "grid")

    ad.check(x, a, b)


@pytest.mark.parametrize("kind", ["solve", "holomorphic", "with conjugates"])
def test_complex_gradients(ad, kind):
    a, b = near_identity(2, "complex128")

    def x(a, b):
        if kind == "solve":
            return implicit.solve(a, b)
        return implicit.root(lambda z: a @ z + (z if kind == "holomorphic" else z.conj()) ** 2 / 9 - b, 0 * b)

    ad.check(x, a, b)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("m", [None, "ilu"])
@pytest.mark.parametrize("layout", ["coo", "csr", "bcoo"])
def test_the_gradient_in_a_sparse_matrix(layout, m):
    ad, a = Jax() if layout == "bcoo" else Torch(), gallery.convection_diffusion(5).tocoo()
    b, w = random_array(np.random.default_rng(0), (2, 25))

    def loss(values):
        if layout == "bcoo":
            matrix = need("jax.experimental.sparse").BCOO((values, np.column_stack(a.coords)), shape=a.shape)
        else:
            matrix = ad.xp.sparse_coo_tensor(np.array(a.coords), values, a.shape, check_invariants=True)
            matrix = matrix.to_sparse_csr() if layout == "csr" else matrix
        return implicit.solve(matrix, ad.array(b), M=m) @ ad.array(w)

    x, adjoint = sp.linalg.spsolve(a.tocsc(), b), sp.linalg.spsolve(a.T.tocsc(), w)
    assert_allclose(ad.gradient(loss, a.data), -adjoint[a.row] * x[a.col], atol=1e-6)


@pytest.mark.parametrize("option", ["list", "jac", "pair", "autodiff", "M", "bounds", "objective"])
def test_options_may_close_over_the_parameters(ad, option):
    def x(p):
        def fun(x):
            value = x**3 + x - p
            return {"list": [value[0]], "pair": (value, 3 * x**2 + 1 + 0 * p)}.get(option, value)

        if option == "objective":
            entry, options = (
                implicit.fixed_point,
                {"objective": lambda x: (x**4 / 4 + x**2 / 2 - p * x).sum()},
            )
            return entry(lambda x: x - fun(x) / 30, ad.array([1.0]), **options)[0]
        options = {
            "jac": {"jac": lambda x: lambda v: (3 * x**2 + p / 10) * v},
            "pair": {"jac": True},
            "autodiff": {"jac": "autodiff"},
            "M": {"M": lambda v: v / p},
            "bounds": {"bounds": (0, p)},
        }
        return implicit.root(fun, p[None] / 10, **options.get(option, {}))[0]

    assert ad.gradient(x, 10.0) == pytest.approx(1 / 13)


def test_one_solve_feeds_the_next(ad):
    def x(p):
        for _ in range(2):
            p = implicit.root(lambda x: x * x - p, ad.array(1.0))  # noqa: B023 - it is used before p moves on
        return p

    assert ad.gradient(x, 16.0) == pytest.approx(1 / 32)


def test_what_torch_saves_does_not_grow_with_the_iterations():
    backend, sizes = load("torch"), []
    p = backend.array(np.linspace(0.1, 0.99, 100)).requires_grad_()
    for rtol in (1e-1, 1e-10):
        saved = []
        with backend.xp.autograd.graph.saved_tensors_hooks(
            lambda t, saved=saved: saved.append(1) or t, lambda t: t
        ):
            implicit.fixed_point(lambda x: p * x + 1, 0 * p, rtol=rtol)
        sizes.append(len(saved))
    assert sizes[0] == sizes[1]


def test_what_jax_keeps_does_not_grow_with_the_iterations():
    ad, sizes = Jax(), []
    for rtol in (1e-1, 1e-10):
        kept = ad.jax.vjp(
            lambda p, rtol=rtol: implicit.fixed_point(lambda x: p * x + 1, 0 * p, rtol=rtol),
            ad.array(np.linspace(0.1, 0.99, 100)),
        )
        gc.collect()
        sizes.append(len(ad.jax.live_arrays()))
        del kept
    assert sizes[0] == sizes[1]


def test_either_pass_raises_if_it_fails(ad):
    with pytest.raises(ConvergenceError, match="The solve failed") as caught:
        implicit.root(lambda x: x * x + 1, ad.array(1.0), maxfev=20)
    assert not caught.value.result.success
    with pytest.raises(ConvergenceError, match="The backward solve failed"):
        ad.gradient(lambda p: implicit.root(lambda x: x * x - p, ad.array(0.0)), 0.0)


def test_an_m_that_fails_in_the_backward_pass_is_left_out():
    ad = Torch()
    first = ad.array([1.0, 0])
    assert_allclose(ad.gradient(lambda b: implicit.solve(2.0, b, M=lambda v: first * v).sum(), [1.0, 0]), 0.5)


def test_a_cotangent_of_zero_or_inf_passes_through(ad):
    def x(p):
        return implicit.root(lambda x: 2 * x - p, ad.array(0.0))

    assert ad.gradient(lambda p: 0 * x(p), 1.0) == 0
    assert np.isnan(ad.gradient(lambda p: np.inf * x(p), 1.0))


def cube_root(p):
    return implicit.root(lambda x: x**3 - p, 1 + 0 * p)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_what_torch_does_not_support():
    backend = load("torch")
    torch, p = backend.xp, backend.array(8.0).requires_grad_()
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(cube_root(p), p, create_graph=True)
    with pytest.raises(TypeError, match=r"torch\.vmap"):
        torch.vmap(cube_root)(backend.array([1.0, 8.0]))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        cube_root(torch.autograd.forward_ad.make_dual(p.detach(), torch.ones_like(p)))
    with pytest.raises(NotImplementedError, match="vectorize=True"):
        torch.autograd.functional.jacobian(cube_root, p, vectorize=True)
    with torch.no_grad():
        assert not cube_root(p).requires_grad
    assert not cube_root(p.detach()).requires_grad
    assert not aaa_array.root(lambda x: x**3 - p, p).x.requires_grad


def test_what_jax_does_not_support():
    ad = Jax()
    jax, p = ad.jax, ad.array(8.0)
    for transformed, error, words in (
        (jax.jit(cube_root), TypeError, "does not support jit"),
        (jax.jit(jax.grad(cube_root)), TypeError, "does not support jit"),
        (lambda p: jax.vmap(cube_root)(p[None]), TypeError, "vmap"),
        (jax.grad(jax.grad(cube_root)), NotImplementedError, "second derivatives"),
        (jax.jacrev(cube_root), NotImplementedError, "jacrev"),
        (jax.jacfwd(cube_root), TypeError, "forward-mode"),
    ):
        with pytest.raises(error, match=words):
            transformed(p)


def test_host_numbers_follow_the_arrays_beside_them(ad):
    assert ad.gradient(lambda p: implicit.root(lambda x, p: x**3 + x - p, 1, p), 10.0) == pytest.approx(
        1 / 13
    )
    if isinstance(ad, Jax):  # whose functions take NumPy arrays
        assert ad.gradient(lambda p: implicit.root(lambda x: 2 * p - x, 0), 1.0) == pytest.approx(2)
    assert ad.gradient(lambda a: implicit.solve(a, [6.0])[0], [[2.0]]) == pytest.approx(-1.5)


def test_other_libraries_get_x_alone(backend):
    assert backend.host(implicit.solve(backend.array([[2.0]]), backend.array([6.0]))) == pytest.approx(3)
    assert backend.host(cube_root(backend.array([8.0]))) == pytest.approx(2)


def test_comm_is_refused():
    with pytest.raises(ValueError, match="does not support comm"):
        implicit.solve(2.0, load("torch").array([1.0]), comm=object())


def test_neither_library_is_imported_until_its_arrays_are_seen():
    code = (
        "import sys, aaa_array; aaa_array.batch.root(abs, [0.0]); aaa_array.implicit.root;"
        "assert not {'torch', 'jax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
