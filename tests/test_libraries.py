"""What several array libraries share, and the optional packages."""

import ctypes
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from aaa_array import gallery, inverse, methods, root, solve
from aaa_array._problem.operators import as_map
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.maps import Adjoint, IdentityMinus
from aaa_array._vectors.matrices import column_distances, diagonal_of

from .backends import PROJECT, load, near_identity, need


@pytest.mark.parametrize("name", ["torch", "jax"])
@pytest.mark.parametrize("method", ["aaa", "aaa-greedy", "aaa-random"])
@pytest.mark.parametrize(("memory", "dtype"), [(None, "float32"), (4, "complex128")])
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


def test_integers_become_the_default_float_and_lists_are_accepted(backend):
    result = root(lambda x: [x[0] - 1, x[1] * x[1] - 4], backend.array([3, 3]))
    assert result.x.dtype == backend.xp.asarray(0.0).dtype
    assert_allclose(backend.host(result.x), [1, 2], rtol=1e-3)


def test_lists_may_nest_and_hold_plain_numbers(backend):
    def fun(x):
        return [[0.0, x[0, 1] - 1e-3], [x[1, 0] * x[1, 0] - 4, x[1, 1] - 1]]

    result = root(fun, [[0, backend.array(3.0)], [np.float32(3), 3]])
    assert result.x.dtype == backend.xp.float64
    assert_allclose(backend.host(result.x)[:, 1], [1e-3, 1], rtol=1e-7)
    with pytest.raises(ValueError, match="rectangular"):
        root(lambda x: [x[0], x], backend.array([1.0, 2.0]))


@pytest.mark.parametrize("name", ["M", "B0", "damping", "rtol", "maxiter"])
def test_a_reduction_will_do_for_a_number(backend, name):
    a, b = map(backend.array, near_identity(6))
    number = {"rtol": 1e-3, "maxiter": 2}.get(name, 0.75)

    def run(value):
        option = {"method": methods.Anderson2(damping=value)} if name == "damping" else {name: value}
        return solve(a, b, **{"method": "anderson2"} | option).history

    assert run(backend.xp.max(backend.array([number]))).tolist() == run(number).tolist()


@pytest.mark.parametrize(("form", "is_map"), [("number", False), ("sparse", True), ("dense", False)])
def test_greedy_columns_are_measured_on_the_device(backend, form, is_map):
    rng = np.random.default_rng(0)
    a = sp.csr_array(sp.random_array((6, 6), density=0.4, rng=rng) * (1 + 2j))
    start = {"number": 2j * sp.eye_array(6), "sparse": a.T.tocsr(), "dense": a @ a}[form]
    given = {"number": 2j, "sparse": backend.sparse(start), "dense": backend.array(start.toarray())}[form]
    like = backend.array(np.zeros(6, complex))
    space = new_space(like, like.dtype, 6)
    jacobian, model = (as_map(value, space, "A", None) for value in (backend.sparse(a), given))
    jacobian, a = (
        (IdentityMinus(jacobian), sp.eye_array(6) - a) if is_map else (Adjoint(jacobian), a.conj().T)
    )
    assert_allclose(backend.host(column_distances(jacobian, model)), (abs(a - start) ** 2).sum(axis=0))
    assert_allclose(backend.host(diagonal_of(jacobian)), a.diagonal())


def test_a_host_matrix_of_any_shape_goes_to_the_device(backend):
    rng = np.random.default_rng(0)
    a = np.tril(rng.standard_normal((9, 7)), -1)  # its rows have 0 to 7 entries
    u, v = backend.array(rng.standard_normal(9)), backend.array(rng.standard_normal(7))
    space = new_space(v, v.dtype, 7)
    uploaded = space.sparse_kind.uploaded(space, sp.csr_array(a))
    assert_allclose(backend.host(uploaded.apply(v)), a @ backend.host(v))
    assert_allclose(backend.host(uploaded.adjoint(u)), a.T @ backend.host(u))


@pytest.mark.parametrize("name", ["strict", "torch", "jax", "cupy"])
def test_libraries_cannot_be_mixed(name):
    b = load(name).array([1.0, 2.0])
    for a in (np.eye(2), sp.eye_array(2), sp.linalg.aslinearoperator(np.eye(2)), lambda v: np.ones(2)):
        with pytest.raises(TypeError, match="A belongs to numpy"):
            solve(a, b)


def test_devices_cannot_be_mixed():
    backend = load("strict")
    with pytest.raises(ValueError, match="device1"):
        solve(backend.xp.eye(2), backend.array([1.0, 2.0]))


@pytest.mark.parametrize("name", ["spilu", "splu"])
def test_superlu_out_of_memory_is_no_zero_pivot(monkeypatch, name):
    def fail(*args, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(sp.linalg, name, fail)
    with pytest.raises(MemoryError, match="SuperLU"):
        solve(gallery.poisson(4), np.ones(16), M=name.removeprefix("sp"))


@pytest.mark.parametrize("m", ["ilu", "lu"])
def test_superlu_is_not_shown_a_structurally_singular_matrix(capfd, m):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a = sp.random_array((40, 40), density=0.1, rng=rng, format="csr")
        assert solve(a, a @ np.ones(40), M=m, maxiter=2).nit
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


def test_amg_does_no_harm_where_the_diagonal_has_a_zero():
    need("pyamg")
    a = gallery.poisson(12).tolil()
    a[np.arange(5, 144, 9), np.arange(5, 144, 9)] = 0
    assert solve(a.tocsr(), np.ones(144), M="amg").success


def test_a_missing_package_says_what_to_install(monkeypatch, portable):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        solve(gallery.poisson(10), np.ones(100), M="amg")


def test_optional_packages_are_imported_lazily():
    code = "import sys, aaa_array; aaa_array.root(lambda x: x - 1, 0); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PROJECT
    )
    assert not {"torch", "jax", "cupy", "pyamg", "mpi4py", "tqdm"} & set(loaded.stdout.split())
