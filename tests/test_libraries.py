"""What is particular to torch and JAX, and to optional packages."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from aaa_array import fixed_point, gallery, inverse, root, solve

from .backends import PROJECT, load, near_identity, need


@pytest.mark.parametrize("name", ["torch", "jax"])
@pytest.mark.parametrize("method", ["aaa", "aaa-greedy", "aaa-random"])
@pytest.mark.parametrize("memory", [None, 4])
def test_autodiff_gives_both_products(name, method, memory, dtype):
    backend = load(name)
    host_a, host_b = near_identity(6, dtype, 0.2)
    a, b = backend.array(host_a), backend.array(host_b)

    def fun(x):
        x = x.reshape(-1)
        return a @ x + x * x / 20 - b

    exact = {
        "jvp": lambda x, v: a @ v.reshape(-1) + (x * v).reshape(-1) / 10,
        "vjp": lambda x, v: a.conj().T @ v.reshape(-1) + (x.conj() * v).reshape(-1) / 10,
    }
    x0, options = backend.array(np.zeros((2, 3)), dtype), {"method": method, "memory": memory}
    ours, expected = root(fun, x0, jac="autodiff", **options), root(fun, x0, **exact, **options)
    assert ours.success
    assert ours.njvp
    assert_allclose(ours.history[:4], expected.history[:4], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bcoo", "bcsr"])
@pytest.mark.parametrize("m", [None, "jacobi", "ilu"])
def test_sparse_layouts(layout, m, dtype):
    backend = load("jax" if layout[0] == "b" else "torch")
    host = sp.csr_array(gallery.convection_diffusion(4) * (1 + 0.5j if "complex" in dtype else 1)).astype(
        dtype
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch calls its compressed layouts beta
        if backend.name == "torch":
            a = getattr(backend.array(host.toarray()), f"to_sparse_{layout}")()
        else:
            a = getattr(need("jax.experimental.sparse"), layout.upper()).from_scipy_sparse(host)
    operator, b = inverse(a, M=m, rtol=1e-5), backend.array(np.ones(16), dtype)
    assert_allclose(host @ backend.host(operator @ b), 1, atol=1e-4)
    assert_allclose(host.conj().T @ backend.host(operator.H @ b), 1, atol=1e-4)


def test_torch_results_are_detached_and_inputs_may_require_grad():
    torch = need("torch")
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


def test_integers_become_the_default_float_and_lists_are_accepted(backend):
    result = root(lambda x: [x[0] - 1, x[1] * x[1] - 4], backend.array([3, 3]))
    assert result.x.dtype == backend.xp.asarray(0.0).dtype
    assert_allclose(backend.host(result.x), [1, 2], rtol=1e-3)


@pytest.mark.parametrize("name", ["strict", "torch", "jax"])
def test_libraries_cannot_be_mixed(name):
    b = load(name).array([1.0, 2.0])
    for a in (np.eye(2), sp.eye_array(2), sp.linalg.aslinearoperator(np.eye(2)), lambda v: np.ones(2)):
        with pytest.raises(TypeError, match="A belongs to numpy"):
            solve(a, b)


def test_devices_cannot_be_mixed():
    backend = load("strict")
    with pytest.raises(ValueError, match="device1"):
        solve(backend.xp.eye(2), backend.array([1.0, 2.0]))


def test_a_missing_package_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        solve(np.eye(2), np.ones(2), M="amg")


def test_optional_packages_are_imported_lazily():
    code = "import sys, aaa_array; aaa_array.root(lambda x: x - 1, 0); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PROJECT
    )
    assert not {"torch", "jax", "cupy", "pyamg", "mpi4py", "tqdm"} & set(loaded.stdout.split())
