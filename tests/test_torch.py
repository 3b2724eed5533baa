"""What is particular to torch: autograd, autocast, inference mode and sparse layouts."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aaa_array import Accelerator, fixed_point, gallery, implicit, inverse, root, solve

from .backends import METHODS, near_identity, need

N = 60


@pytest.fixture(params=["compiled", "portable"])
def torch(request, monkeypatch):
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", str(int(request.param == "portable")))
    return need("torch")


def loop(accelerator, g, x, steps):
    for _ in range(steps):
        x = accelerator.step(x, g(x))
    return x


def entry_points(torch, dtype):
    """Each gives an x. The functions here have no matrix product of their own."""
    a, b = map(torch.asarray, near_identity(N, dtype))
    poisson = torch.asarray(gallery.poisson(11).toarray().astype(dtype))

    def g(x):
        return torch.tanh(x.roll(1) / 2 + b)

    runs = [lambda method=method: root(lambda x: x - g(x), b, method=method).x for method in METHODS]
    return [
        *runs,
        lambda: root(lambda x: x - g(x), b, method="aaa-greedy", jac="autodiff", memory=4, maxiter=9).x,
        lambda: root(lambda x: (x - g(x)) * torch.logspace(-3, 3, N), b).x,
        lambda: fixed_point(g, b).x,
        lambda: solve(a, b, M=a.T / 2, memory=8).x,
        lambda: solve(a, b, B0=a.T).inverse_jacobian.H @ b,
        lambda: solve(poisson.to_sparse_coo(), poisson[0], M="jacobi").x,
        lambda: loop(Accelerator(), g, b, 9),
    ]


@pytest.mark.parametrize("low", ["bfloat16", "float16"])
def test_autocast_leaves_the_solvers_arithmetic_alone(torch, low):
    for run in entry_points(torch, "float32"):
        with torch.autocast("cpu", dtype=getattr(torch, low)):
            x = run()
        assert torch.equal(x, run())


def test_autocast_still_reaches_the_users_function(torch):
    (a, b), seen = map(torch.asarray, near_identity(N, "float32")), set()

    def g(x):
        y = torch.tanh((a / 4) @ x + b.bfloat16())
        seen.add(y.dtype)
        return y

    with torch.autocast("cpu", dtype=torch.bfloat16):
        results = [fixed_point(g, b, rtol=0.01), root(lambda x: x - g(x), b, rtol=0.01, jac="autodiff")]
        results.append(solve(lambda v: a @ v, b, rtol=0.02))
        x = loop(Accelerator(), g, b, 9)
        assert_allclose(x, g(x).float(), atol=0.02)
    assert [(result.success, result.x.dtype) for result in results] == [(True, torch.float32)] * 3
    assert seen == {torch.bfloat16}


def test_inference_mode_changes_nothing(torch):
    for run in entry_points(torch, "float64"):
        with torch.inference_mode():
            x = run()
        assert torch.equal(x, run())


def test_autodiff_may_save_a_tensor_made_in_inference_mode(torch):
    with torch.inference_mode():
        gains = torch.linspace(1, 2, N, dtype=torch.float64)
        for method in ("aaa", "aaa-random"):
            result = root(lambda x: gains * x**3 - 8 * gains, gains + 1, jac="autodiff", method=method)
            assert result.njvp
            assert_allclose(result.x, 2, rtol=1e-6)


def test_what_began_in_inference_mode_goes_on_outside(torch):
    a, b = map(torch.asarray, near_identity(N))
    with torch.inference_mode():
        operator, accelerator = inverse(a), Accelerator()
        first, x, result = operator @ b, loop(accelerator, torch.cos, b, 3), solve(a, b)
    assert_allclose(operator @ (2 * b), 2 * first, atol=1e-6)
    assert_allclose(loop(accelerator, torch.cos, x, 25), 0.73908513, atol=1e-6)
    assert_allclose(result.inverse_jacobian @ b, result.x, atol=1e-6)


def test_results_are_detached_and_inputs_may_require_grad(torch):
    a = torch.tensor([[2.0, 1.0], [0.0, 4.0]], requires_grad=True)
    b = torch.tensor([4.0, 8.0], requires_grad=True)
    results = [solve(a, b), root(lambda x: a @ x - b, b), root(lambda x: a @ x - b, b, jac="autodiff")]
    with torch.no_grad():
        results.append(fixed_point(lambda x: x - (a @ x - b) / 4, b, jac="autodiff"))
    for result in results:
        assert_allclose(result.x, [1, 2], rtol=1e-3)
        assert not (
            result.x.requires_grad or result.fun.requires_grad or (result.inverse_jacobian @ b).requires_grad
        )
    assert a.grad is b.grad is None


@pytest.mark.parametrize("transform", ["vmap", "grad"])
def test_a_transform_is_named(torch, transform):
    ones = torch.ones(2, 2)
    for run in (lambda p: root(lambda x: x - p, ones[0]), lambda p: solve(ones, p)):
        with pytest.raises(TypeError, match=f"{transform}.*outside the transform"):
            getattr(torch.func, transform)(lambda p, run=run: run(p).x.sum())(
                ones[0] if transform == "grad" else ones
            )


@pytest.mark.parametrize("layout", ["coo", "csc", "csr"])
def test_every_sparse_product_is_csr(torch, monkeypatch, layout):
    seen, product = set(), torch.Tensor.__matmul__

    def spy(a, b):
        seen.add(a.layout)
        return product(a, b)

    with warnings.catch_warnings(action="ignore"):  # torch calls its compressed layouts beta
        a = getattr(torch.asarray(gallery.convection_diffusion(4).toarray()), f"to_sparse_{layout}")()
    monkeypatch.setattr(torch.Tensor, "__matmul__", spy)
    operator, b = inverse(a), torch.asarray(np.ones(16))
    assert_allclose((operator @ b).sum(), (operator.H @ b).sum())
    assert seen - {torch.strided} == {torch.sparse_csr}


def test_a_lack_of_memory_is_no_singular_matrix(torch, monkeypatch):
    def fail(matrix):
        raise torch.OutOfMemoryError

    with pytest.raises(ValueError, match="singular"):
        solve(torch.eye(2), torch.ones(2), B0=torch.ones(2, 2))
    monkeypatch.setattr("array_api_compat.torch.linalg.inv", fail)
    with pytest.raises(torch.OutOfMemoryError):
        solve(torch.eye(2), torch.ones(2), M="lu")


def test_a_sparse_matrix_stays_off_the_default_device(torch):
    a, b = gallery.poisson(12), torch.ones(144, dtype=torch.float64)
    matrix = torch.asarray(a.toarray()).to_sparse_coo()
    with torch.device("meta"):
        results = [solve(matrix, b, M="jacobi"), root(lambda x: matrix @ x - b, b, jac_sparsity=a)]
    assert all(result.success for result in results)


@pytest.mark.usefixtures("can_coarsen")
def test_a_device_with_no_csr_and_no_double_precision(torch, monkeypatch):
    """The CPU stands in for MPS. Only tensors that stay on the host are let off."""

    class Limited(need("torch.utils._python_dispatch").TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            made = operation(*args, **kwargs or {})
            if isinstance(made, torch.Tensor) and operation is not torch.ops.aten.lift_fresh.default:
                assert made.layout != torch.sparse_csr
                assert made.dtype not in (torch.float64, torch.complex128)
            return made

    monkeypatch.setattr("aaa_array._vectors.libraries.torch._WITHOUT_CSR", ("cpu",))
    a, b = gallery.convection_diffusion(24), torch.ones(576, requires_grad=True)
    dense, exact = torch.asarray(a.toarray().astype("f")), np.linalg.solve(a.toarray(), np.ones(576))
    matrix, ones = dense.to_sparse_coo(), b.detach()
    with Limited():
        found = [solve(matrix, ones, M=m).x for m in ("jacobi", "amg", "lu")]
        found.append(root(lambda x: dense @ x - 1, ones, jac_sparsity=a, M="amg").x)
        found.append(fixed_point(lambda x: x - dense @ x + 1, ones, jac_sparsity=a, M="lu").x)
        found.append(torch.autograd.grad(implicit.solve(matrix.t(), b, np.zeros(576)).sum(), b)[0])
        assert implicit.solve(torch.eye(1), [1j]).dtype == torch.complex64
    assert_allclose(torch.stack(found), np.tile(exact, (6, 1)), rtol=2e-3)
