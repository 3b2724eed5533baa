"""The CuPy branches against the installed wheel, with no GPU: conventions and dispatch, not kernels."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

from aaa_array import gallery, root, solve
from aaa_array._entry import export
from aaa_array._problem.operators import Caller, as_map
from aaa_array._vectors.arrays import as_array, library, namespace
from aaa_array._vectors.matrices import is_sparse
from aaa_array._vectors.space import Space

from .backends import need, shared


@pytest.fixture
def cupy():
    return need("cupy")


@pytest.fixture
def linalg(cupy):
    return need("cupyx.scipy.sparse.linalg")


@pytest.fixture
def array(cupy):
    """A real cupy.ndarray over host memory. It has a shape and a dtype, and can do no arithmetic."""
    host = np.ones(4)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=0)
    return cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0))


def test_arrays_are_recognised_and_stay_put(array):
    space = Space(array, array.dtype, 4)
    assert (library(array), space.library, space.eps) == ("cupy", "cupy", np.finfo(float).eps)
    assert "cupy" in namespace(array).__name__
    assert as_array(array, "b") is array
    assert not is_sparse(array)


def test_sparse_matrices_are_recognised(linalg):
    sparse = need("cupyx.scipy.sparse")
    for kind in (sparse.csr_matrix, sparse.csc_matrix, sparse.coo_matrix, sparse.dia_matrix):
        matrix = kind.__new__(kind)
        assert (library(matrix), is_sparse(matrix)) == ("cupy", True)
        assert all(hasattr(kind, name) for name in ("format", "get", "T", "astype", "copy", "__matmul__"))
    assert hasattr(sparse.csr_matrix, "has_canonical_format")
    assert list(inspect.signature(linalg.SuperLU.solve).parameters) == ["self", "rhs", "trans"]


def test_host_and_device_cannot_be_mixed(array, linalg):
    space, a = Space(array, array.dtype, 4), gallery.poisson(2)
    for on_host in (a, a.toarray(), sla.aslinearoperator(a)):
        with pytest.raises(TypeError, match="A belongs to numpy, but the unknowns belong to cupy"):
            as_map(on_host, space, "A", Caller())
    on_device = linalg.LinearOperator((4, 4), lambda v: v, dtype=float)
    for run in (
        lambda: solve(on_device, np.ones(4)),
        lambda: solve(a, np.ones(4), x0=array),
        lambda: root(lambda x: array, np.ones(4)),
    ):
        with pytest.raises(TypeError, match="belongs to cupy, but the unknowns belong to numpy"):
            run()


def test_amg_is_refused(array):
    with pytest.raises(ValueError, match="amg"):
        root(abs, array, jac=abs, M="amg")


def test_the_operator_is_cupyxs(array, linalg):
    space = Space(array, array.dtype, 4)
    operator = export.export(SimpleNamespace(space=space))
    assert isinstance(operator, linalg.LinearOperator)
    assert (operator.shape, operator.dtype, library(operator)) == ((4, 4), np.float64, "cupy")
    assert as_map(operator, space, "M", Caller()).operator is operator


@pytest.mark.parametrize("name", ["gmres", "cg", "bicgstab"])
def test_cupyxs_solvers_call_the_operator(cupy, monkeypatch, name, dtype):
    monkeypatch.syspath_prepend(shared("study"))
    import cupyx_on_host

    cupyx = cupyx_on_host.load()
    a, b = gallery.poisson(8).toarray().astype(dtype), np.arange(64).astype(dtype)
    m = export.operator_class(cupyx.LinearOperator)(solve(a, b[::-1], memory=12).inverse_jacobian._map)
    x, info = getattr(cupyx, name)(cupyx.LinearOperator(a.shape, a.dot, dtype=dtype), b, M=m, rtol=1e-5)
    assert info == 0
    assert_allclose(a @ x, b, atol=1e-2)
    product = m @ b[:, None]
    assert (product.shape, product.dtype, product.flags.c_contiguous) == ((64, 1), b.dtype, True)
    assert_allclose(m.H @ np.eye(64, dtype=dtype), (m @ np.eye(64, dtype=dtype)).conj().T, atol=1e-4)
