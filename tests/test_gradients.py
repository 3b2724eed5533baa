"""Each entry of a gradient is right on its own scale, or the backward pass raises."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from aaa_array import ConvergenceError, batch, gallery, implicit

from . import scaled_gradients
from .autodiff import Torch
from .backends import near_identity, random_array

pytestmark = pytest.mark.filterwarnings("ignore:Sparse ... tensor support")


@pytest.fixture
def torch():
    found = Torch().xp
    found.manual_seed(0)
    return found


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_gradients_in_any_units_agree_with_a_dense_solve(ad, precision):
    """JAX compiles for each shape, so it gets two."""
    count, shapes = (70, scaled_gradients.SHAPES[:-1]) if isinstance(ad, Torch) else (21, [(1, 24), (8, 3)])
    outcomes = Counter(scaled_gradients.outcome(ad, precision, seed, shapes)[1] for seed in range(count))
    assert outcomes == {"right": count}


def test_unknowns_of_very_different_sizes(ad):
    def loss(p):
        return ad.xp.log(implicit.root(lambda x: x**2 - p**2, 2 * ad.array(sizes))).sum()

    sizes = np.array([1e9, 1])
    assert_allclose(sizes * ad.gradient(loss, sizes), 1, rtol=1e-6)


def test_cotangents_of_very_different_sizes_in_single_precision(ad):
    p = np.geomspace(1, 1e4, 10, dtype="float32")
    x = batch.root(lambda x: x**3 + x - p.astype(float), np.ones(10)).x
    found = ad.gradient(lambda p: (implicit.root(lambda x: x**3 + x - p, 1 + 0 * p) ** 4).sum(), p)
    assert_allclose(found, 4 * x**3 / (3 * x**2 + 1), rtol=2e-3)


@pytest.mark.parametrize("options", [{"rtol": 1}, {"atol": 1e3}, {"atol": 1e-3}])
def test_the_forward_tolerance_does_not_loosen_the_gradient(ad, options):
    rng = np.random.default_rng(0)
    w, u = near_identity(6)[0] / 2, rng.standard_normal((5, 6))
    weights, z = np.logspace(-20, 0, 5)[:, None], batch.fixed_point(lambda z: np.tanh(z @ w + u), 0 * u).x

    def loss(u):
        x = implicit.fixed_point(lambda z: ad.xp.tanh(z @ ad.array(w) + u), ad.array(z), **options)
        return (ad.array(weights) * x).sum()

    exact = [s * np.linalg.solve(np.eye(6) - w * s, np.ones(6)) for s in 1 - z * z]
    assert_allclose(ad.gradient(loss, u), weights * exact, rtol=1e-7)


def pulls(torch, function, p):
    """The products of a backward pass through `function(counted, p)`, and the gradient."""
    calls, p = [], p.clone().requires_grad_()

    def counted(x):
        if x.requires_grad:
            x.register_hook(lambda g: calls.append(1))
        return x

    function(counted, p).sum().backward()
    return len(calls), p.grad.numpy()


def test_the_backward_pass_uses_the_forward_preconditioner_and_scales(torch):
    a, ones = gallery.convection_diffusion(20), torch.ones(400, dtype=torch.float64)
    matrix, scales = torch.tensor(a.toarray()), torch.tensor(np.logspace(-4, 4, 400))

    def meshed(counted, p):
        return implicit.root(lambda x: matrix @ counted(x) - p, 0 * p, jac_sparsity=a, M="lu")

    def scaled(counted, p):
        return implicit.root(lambda x: scales * (counted(x) - p) + scales * x.roll(1) / 3, 0 * p)

    products, gradient = pulls(torch, meshed, ones)
    assert products <= 15
    assert_allclose(a.T @ gradient, 1, rtol=1e-9)
    products, gradient = pulls(torch, scaled, ones)
    assert products <= 80
    assert_allclose(gradient, 0.75, rtol=1e-9)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_samples_whose_losses_span_many_decades_cost_no_more(torch, precision):
    dtype = getattr(torch, precision)
    w, u = torch.randn(128, 128, dtype=dtype) / 13, torch.randn(32, 128, dtype=dtype)

    def products(weights):
        def layer(counted, u):
            return weights * implicit.fixed_point(lambda z: torch.tanh(counted(z) @ w + u), 0 * u)

        return pulls(torch, layer, u)[0]

    assert products(torch.logspace(-25, 0, 32, dtype=dtype)[:, None]) <= 1.15 * products(1.0)


def test_a_small_sample_whose_spectrum_the_large_one_lacks(torch):
    slopes = torch.linspace(1, 2, 3000, dtype=torch.float64) * torch.tensor([[1], [-1]])
    weights = torch.tensor([[1], [1e-60]], dtype=torch.float64) * torch.randn(2, 3000)

    def x(counted, p):
        return weights * implicit.root(lambda x: slopes * counted(x) - p, p / slopes, rtol=1)

    products, gradient = pulls(torch, x, slopes)
    assert products <= 120
    assert_allclose(gradient, weights / slopes, rtol=1e-9)


def test_many_scalar_equations_with_slopes_over_many_decades(torch):
    x = torch.logspace(-3, 3, 5000, dtype=torch.float64)
    products, gradient = pulls(
        torch, lambda counted, p: implicit.root(lambda y: counted(y) ** 3 - p, x, rtol=1), x**3
    )
    assert products <= 60
    assert_allclose(gradient, 1 / (3 * x.numpy() ** 2), rtol=1e-10)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_gradient_that_decays_is_followed_over_many_decades(precision):
    ad, a = Torch(), sp.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(3000, 3000), format="csc")
    matrix, exact = ad.sparse(a.toarray().astype(precision)), sp.linalg.spsolve(a, np.eye(1, 3000)[0])
    found = ad.gradient(lambda b: implicit.solve(matrix, b)[0], np.ones(3000, precision))
    assert_allclose(found, exact, rtol=1e-4, atol=1e-28)


def test_a_decaying_gradient_is_not_followed_for_ever(torch):
    def x(counted, p):
        return implicit.solve(lambda v: 3.7 * counted(v) - v.roll(1) / 3 - v.roll(-1) / 0.9, p)[0]

    products, gradient = pulls(torch, x, torch.ones(3000, dtype=torch.float64))
    roots = np.roots([-1 / 3, 3.7, -1 / 0.9])
    assert products <= 150
    assert_allclose(gradient[1:50] / gradient[:49], roots.min(), rtol=1e-4)


def test_a_few_equations_of_lower_precision(torch):
    def fun(x, p):
        return torch.cat(((x[:1].float() * 1.1).double(), x[1:] * 1.1)) + x.roll(1) / 3 - p

    def x(_, p):
        return implicit.root(fun, p, p, rtol=1e-6)

    assert_allclose(pulls(torch, x, torch.ones(3000, dtype=torch.float64))[1], 1 / (1.1 + 1 / 3), rtol=1e-6)


def test_a_cotangent_near_underflow_is_no_failure(torch):
    p = torch.ones(3, requires_grad=True)
    (implicit.root(lambda x: 1e6 * (x - p), 0 * p) @ torch.tensor([1, 1e-20, 1e-38])).backward()
    assert_allclose(p.grad, [1, 1e-20, 0], rtol=1e-5, atol=1e-30)


def test_all_of_j_is_the_last_resort(torch):
    """Restarted updates make no progress on a cyclic shift."""
    p, weights = (
        torch.ones(60, dtype=torch.float64, requires_grad=True),
        torch.eye(60, dtype=torch.float64)[0],
    )
    (implicit.root(lambda x: x.roll(1) - p, p.detach(), rtol=1, memory=4) @ weights).backward()
    assert_allclose(p.grad, weights.roll(1), atol=1e-12)


def test_a_function_with_no_second_derivative_gets_scales_too(torch):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slopes = 3 * x.numpy(force=True) ** 2
            return x**3

        @staticmethod
        def backward(ctx, w):
            return torch.from_numpy(ctx.slopes * w.numpy())

    x = torch.logspace(-3, 3, 50, dtype=torch.float64)
    gradient = pulls(torch, lambda _, p: implicit.root(lambda y: Cube.apply(y) - p, x, rtol=1), x**3)[1]
    assert_allclose(gradient, 1 / (3 * x.numpy() ** 2), rtol=1e-10)


# Singular and ill-conditioned Jacobians


def stationary_slopes(torch, logits, weights):
    x, chain = torch.ones(4, dtype=torch.float64) / 4, logits.double().softmax(1)
    return torch.autograd.grad(x @ torch.linalg.matrix_power(chain, 512) @ weights.double(), logits)[0]


@pytest.mark.parametrize("others", [0, 5])
def test_a_markov_chain_has_no_gradient_of_its_own(torch, others):
    """Its total is free, so J is singular. In a batch, its loss may be far below that of the others."""
    for seed in range(25):
        logits, w = torch.randn(4, 4, requires_grad=True), torch.randn(4, 4) / 5
        weights = torch.eye(4)[0] if seed % 2 else torch.randn(4)
        x = implicit.fixed_point(
            lambda x, chain: torch.cat((x[:1] @ chain, x[1:] @ w + 1)),  # noqa: B023
            torch.ones(1 + others, 4) / 4,
            logits.softmax(1),
        )
        with pytest.raises(ConvergenceError, match="singular") as caught:
            (10 ** (-seed / 3) * x[0] @ weights + x[1:].sum()).backward()
        assert not caught.value.result.success


def test_a_loss_that_ignores_the_free_total_has_one(torch):
    for _ in range(10):
        logits, weights = torch.randn(4, 4, requires_grad=True), torch.randn(4)
        x = implicit.fixed_point(lambda x, chain: x @ chain, torch.ones(4) / 4, logits.softmax(1), rtol=1e-5)
        found = torch.autograd.grad(x @ weights / x.sum(), logits)[0]
        assert_allclose(found, stationary_slopes(torch, logits, weights), atol=1e-5)


def test_a_singular_mesh_with_some_tiny_cotangents():
    ad, path = Torch(), sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20)).tolil()
    path[0, 0] = path[-1, -1] = 1
    a, g = sp.kronsum(path, path).toarray(), np.random.default_rng(0).standard_normal(400)
    g[::50] = 1e-9
    g[1] -= g.sum()
    found = ad.gradient(
        lambda b: implicit.solve(ad.array(a, "f"), b - b.mean()) @ ad.array(g, "f"), np.arange(400, dtype="f")
    )
    assert_allclose(found, np.linalg.pinv(a) @ g, atol=1e-3)


def test_a_fine_mesh_whose_rounding_rivals_the_cotangent():
    ad, n = Torch(), 1000
    a = ad.sparse(sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).toarray().astype("f"))
    found = ad.gradient(lambda b: implicit.solve(a, b, M="lu").sum(), np.ones(n, "f"))
    assert_allclose(found, np.arange(1, n + 1) * np.arange(n, 0, -1) / 2, rtol=2e-3)


# What changes after the solve


@pytest.mark.parametrize("layout", ["dense", "coo", "csr"])
def test_a_matrix_may_be_overwritten_after_the_solve(torch, layout):
    a, b = near_identity(5)
    values, b = torch.tensor(a), torch.tensor(b, requires_grad=True)
    matrix = {"dense": values, "coo": values.to_sparse_coo(), "csr": values.to_sparse_csr()}[layout]
    x = b
    for _ in range(3):
        x = implicit.solve(matrix, x)
        (matrix if layout == "dense" else matrix.values()).numpy()[...] *= 2
    x.sum().backward()
    assert_allclose(b.grad, np.linalg.matrix_power(np.linalg.inv(a).T, 3) @ np.ones(5) / 8, rtol=1e-9)


def test_a_host_matrix_may_be_overwritten_after_the_solve(ad):
    a, b = near_identity(64)
    exact = np.linalg.solve(a.T, np.ones(64))
    buffer = np.empty(a.size + 8)
    aligned = buffer[-buffer.ctypes.data % 64 // 8 :][: a.size].reshape(a.shape)  # which JAX would share
    aligned[...] = a

    def loss(b):
        x = implicit.solve(aligned, b)
        aligned[...] *= 2
        return x.sum()

    assert_allclose(ad.gradient(loss, b), exact, rtol=1e-9)


# torch's own machinery


@pytest.mark.parametrize("form", ["map", "map with a late layer", "operator"])
def test_cached_weights_get_their_gradient(torch, form):
    layer = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(4, 4, bias=False).double())
    ones = torch.ones(4, dtype=torch.float64)

    def gradients():
        if form == "operator":
            x = implicit.solve(lambda v: v - layer(v) / 2, ones)
        else:
            x = implicit.fixed_point(
                lambda z: ones + (layer(z) / 2 if form == "map" or z.any() else 0), 0 * ones
            )
        return torch.cat([part.ravel() for part in torch.autograd.grad(x.sum(), list(layer.parameters()))])

    plain = gradients()
    with torch.nn.utils.parametrize.cached():
        assert_allclose(gradients(), plain)


def test_what_a_function_caches_on_its_first_call_gets_its_gradient(torch):
    p, cache = torch.tensor(3.0, requires_grad=True), {}
    implicit.root(lambda x: x - cache.setdefault("square", p * p), torch.tensor(0.0)).backward()
    assert p.grad == pytest.approx(6)


@pytest.mark.parametrize("seen", [0, 5])
def test_a_function_that_conjugates_half_its_unknowns(ad, seen):
    a, b = near_identity(6, "complex128")
    a[:3, 3:] = a[3:, :3] = a[3:, :3].T * (seen == 0)

    def x(b):
        def fun(z):
            return ad.array(a) @ ad.xp.concat((z[:3].conj(), z[3:])) - b

        return implicit.root(fun, 0 * b, rtol=1e-13)[seen]

    ad.check(x, b)


def test_conjugates_that_the_cotangent_meets_only_through_others(torch):
    a, b = map(torch.tensor, near_identity(40, "complex128", spread=0.3))
    a[20:, :20] *= 3

    def fun(z):
        return a @ torch.cat((z[:20].conj(), z[20:]))

    def x(_, b):
        return implicit.root(lambda z: fun(z) - b, 0 * b)[30].imag

    z = torch.zeros_like(b, requires_grad=True)
    found = torch.autograd.grad(fun(z), z, torch.tensor(pulls(torch, x, b)[1]))[0]
    assert_allclose(found, 1j * np.eye(40)[30], atol=1e-10)


def test_a_holomorphic_function_is_not_split_into_parts(torch):
    """The parts have the conjugate eigenvalues too, which here surround 0."""
    slopes = torch.tensor(np.exp(1j * np.linspace(0.2, 2.9, 3000)))
    p = torch.tensor(random_array(np.random.default_rng(0), 3000, "complex128"))

    def x(counted, p):
        return implicit.root(lambda z: slopes * counted(z) - p, p / slopes, rtol=1).real

    products, gradient = pulls(torch, x, p)
    assert products <= 150
    assert_allclose(gradient, slopes, rtol=1e-9)


def test_autocast_gives_a_gradient_as_good_as_its_precision(torch):
    w, u = torch.randn(64, 64) / 10, torch.randn(40, 64, requires_grad=True)

    def gradient(**options):
        return torch.autograd.grad(
            implicit.fixed_point(lambda z: torch.tanh(z @ w + u), 0 * u, **options).sum(), u
        )[0]

    exact = gradient()
    with torch.autocast("cpu", torch.bfloat16):
        assert (gradient(atol=0.3) - exact).norm() <= 0.03 * exact.norm()


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "bsc"])
def test_a_sparse_leaf_gathers_its_gradient(torch, layout):
    dense = torch.tensor(near_identity(4)[0], requires_grad=True)
    blocks, b = (2, 2) if layout[0] == "b" else None, torch.ones(4, dtype=torch.float64)
    matrix = (
        dense.detach().to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks).requires_grad_()
    )
    torch.linalg.solve(dense, b).sum().backward()
    for _ in range(2):
        implicit.solve(matrix, b).sum().backward()
    once = torch.autograd.grad(implicit.solve(matrix, b).sum(), matrix)[0]
    assert once.layout == matrix.grad.layout == matrix.layout
    assert_allclose(once.to_dense(), dense.grad, rtol=1e-6)
    assert_allclose(matrix.grad.to_dense(), 2 * dense.grad, rtol=1e-6)


COMPILED = """
import torch
from aaa_array import Accelerator, batch, implicit, inverse

torch.manual_seed(0)
w, u, graphs = (torch.randn(6, 6) / 5).requires_grad_(), torch.randn(3, 6), []

def counted(graph, inputs):
    graphs.append(graph)
    return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

def layer(z):
    return torch.tanh(z @ w + u)

def step(layer):
    start = Accelerator().step(0 * u, layer(0 * u))
    z = implicit.fixed_point(layer, batch.fixed_point(layer, start).x, rtol=1)
    a = torch.eye(6) + w
    loss = implicit.solve(a, z.sin().T).square().sum() + (inverse(a.detach()) @ u[0]).sum()
    return torch.autograd.grad(loss, w)[0]

exact = step(layer)
torch.testing.assert_close(torch.compile(step, backend=counted)(layer), exact)
assert 0 < len(graphs) < 10, len(graphs)
torch.testing.assert_close(step(torch.compile(layer, backend="aot_eager")), exact)
"""


def test_torch_compile_leaves_the_solves_out_of_its_graph(torch):
    """In a process of its own, since the compiler changes the interpreter."""
    done = subprocess.run([sys.executable, "-c", COMPILED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "aaa_array" not in done.stderr
