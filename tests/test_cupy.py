"""What is particular to CuPy: on a GPU if there is one, and otherwise on the stand-in."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import Accelerator, aaa, batch, fixed_point, gallery, inverse, root, solve
from aaa_array._batch.method import Patience
from benchmarks import gpu

from . import standin
from .backends import METHODS, PROJECT, load, need


@pytest.fixture
def cupy():
    return load("cupy").xp


@pytest.fixture
def sparse(cupy):
    return need("cupyx.scipy.sparse")


@pytest.fixture
def linalg(cupy):
    return need("cupyx.scipy.sparse.linalg")


@pytest.fixture
def counting(cupy):
    if not hasattr(cupy, "is_stand_in"):
        pytest.skip("only the stand-in counts")
    return standin.counting


@pytest.fixture
def other(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    return cupy.cuda.Device(1)


# Waiting for the device


@pytest.mark.parametrize(
    ("make", "m", "most"),
    [
        (gallery.convection_diffusion, None, 0.3),
        (gallery.convection_diffusion, "jacobi", 0.3),
        (gallery.poisson, None, 0.45),
        (gallery.helmholtz, "jacobi", 0.45),
    ],
)
def test_waits_and_uploads_for_each_product(cupy, sparse, counting, make, m, most):
    host = make(200)
    a, b = sparse.csr_matrix(host), cupy.ones(40_000)
    with counting() as tally:
        result = solve(a, b, M=m)
    products = result.njvp + result.nfev
    assert_allclose(host @ result.x.get(), 1, atol=1e-5)
    assert products <= tally["products"] <= products + 10
    assert tally["waits"] <= most * products
    assert tally["uploads"] <= 0.3 * products
    assert tally["longest of waits"] < 2000


def test_the_full_memory_seldom_waits_twice(cupy, sparse, counting):
    a = sparse.csr_matrix(gallery.convection_diffusion(40))
    with counting() as tally:
        result = solve(a.dot, cupy.ones(1600))
    assert result.success
    assert tally["waits"] <= 1.5 * result.nit


def test_the_operator_never_waits(cupy, sparse, counting):
    b = cupy.ones(400)
    operator = solve(sparse.csr_matrix(gallery.convection_diffusion(20)), b, M="jacobi").inverse_jacobian
    operator.H @ (operator @ b)  # builds it
    with counting() as tally:
        operator.H @ (operator @ b)
    assert (tally["waits"], tally["uploads"]) == (0, 0)


@pytest.mark.parametrize("method", ["aaa-greedy", "aaa-random"])
@pytest.mark.parametrize("memory", [24, None])
def test_the_papers_methods_leave_j_on_the_device(cupy, sparse, counting, method, memory):
    a = sparse.csr_matrix(gallery.convection_diffusion(25))
    with counting() as tally:
        result = solve(a, cupy.ones(625), method=method, memory=memory, maxiter=60, safeguard=False)
    assert tally["waits"] <= 3 * result.nit
    assert tally["longest of waits"] < 625


# Matrices and operators


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
@pytest.mark.parametrize("m", [None, "jacobi", "ilu", "lu"])
def test_sparse_layouts(cupy, sparse, layout, m, dtype):
    host = (gallery.convection_diffusion(4) * (1 + 0.5j if "complex" in dtype else 1)).astype(dtype)
    operator = inverse(getattr(sparse, f"{layout}_matrix")(host.asformat(layout)), M=m, rtol=1e-5)
    b = cupy.ones(16, dtype)
    with standin.counting() as tally:
        assert_allclose(host @ (operator @ b).get(), 1, atol=1e-4)
        assert_allclose(host.conj().T @ (operator.H @ b).get(), 1, atol=1e-4)
    assert not tally["transposed products"]


def test_duplicates_are_summed_in_a_copy(cupy, sparse):
    parts = [1.0, 2.0, -1.0, 4.0], np.int32([1, 0, 1, 1]), np.int32([0, 3, 4])
    a = sparse.csr_matrix(tuple(map(cupy.asarray, parts)), shape=(2, 2))
    assert_allclose(solve(a, cupy.ones(2), M="jacobi").x.get(), [0.5, 0.25])
    assert_array_equal(a.data.get(), parts[0])


def test_a_singular_dense_matrix_is_noticed_though_nothing_is_raised(cupy):
    with pytest.raises(ValueError, match="singular"):
        solve(cupy.eye(2), cupy.ones(2), B0=cupy.ones((2, 2)))


def test_a_lack_of_memory_is_no_singular_matrix(cupy, monkeypatch):
    def fail(matrix):
        raise RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED")

    monkeypatch.setattr("array_api_compat.cupy.linalg.inv", fail)
    with pytest.raises(RuntimeError, match="ALLOC_FAILED"):
        solve(cupy.eye(2), cupy.ones(2), M="lu")


def test_a_memory_beyond_the_device_is_refused(cupy):
    with pytest.raises(ValueError, match=f"the device has {cupy.cuda.Device().mem_info[1] / 2**30:.1f} GiB"):
        solve(lambda v: v, cupy.ones(10**6), memory=10**5)


def test_host_and_device_cannot_be_mixed(cupy, sparse, linalg):
    a, array = gallery.poisson(2), cupy.ones(4)
    for run in (
        lambda: solve(linalg.LinearOperator((4, 4), lambda v: v, dtype=float), np.ones(4)),
        lambda: solve(sparse.csr_matrix(a), np.ones(4)),
        lambda: solve(a, np.ones(4), x0=array),
        lambda: root(lambda x: array, np.ones(4)),
    ):
        with pytest.raises(TypeError, match="belongs to cupy, but the unknowns belong to numpy"):
            run()
    with pytest.raises(TypeError, match="mixes arrays of cupy and of numpy"):
        root(lambda x: [x[:2], np.ones(2)], array)


@pytest.mark.parametrize("name", ["gmres", "cg", "bicgstab"])
def test_cupyxs_solvers_take_the_operator(cupy, sparse, linalg, name, dtype):
    host = gallery.poisson(8).astype(dtype)
    a, b = sparse.csr_matrix(host), cupy.arange(64).astype(dtype)
    m = solve(a, b[::-1], memory=12).inverse_jacobian
    assert isinstance(m, linalg.LinearOperator)
    x, info = getattr(linalg, name)(a, b, M=m, rtol=1e-5)
    assert info == 0
    assert_allclose(host @ x.get(), b.get(), atol=1e-2)
    product, eye = m @ b[:, None], cupy.eye(64, dtype=dtype)
    assert (product.shape, product.dtype, product.flags.c_contiguous) == ((64, 1), b.dtype, True)
    assert_allclose((m.H @ eye).get(), (m @ eye).get().conj().T, atol=1e-4)


# A device that is not the current one


@pytest.mark.parametrize("method", METHODS)
def test_nonlinear_entry_points_on_another_device(cupy, sparse, other, method):
    with other:
        a, x0 = sparse.csr_matrix(gallery.poisson(3) + 4 * sp.eye_array(9)), cupy.zeros((3, 3))
        integers, m = x0.astype(int), cupy.eye(9).sum() / 72

    def fun(x):
        return (a @ x.ravel() - cupy.exp(x.ravel())) / 8

    results = [
        root(fun, x0, method=method),
        root(lambda x: list(fun(x)), [list(row) for row in integers], method=method),
        root(lambda x: 8 * fun(x), x0, method=method, M=m),
        root(lambda x: 8 * fun(x), x0, method=method, jac=lambda x: a, M="ilu"),
        fixed_point(lambda x: x.ravel() - fun(x) + 0.01j, x0, method=method),
    ]
    for result in results:
        assert (result.success, result.x.device, result.fun.device) == (True, other, other)
        assert (result.inverse_jacobian @ result.x.ravel()).device == other
    assert cupy.cuda.Device().id == 0


@pytest.mark.parametrize("options", [{}, {"M": "jacobi"}, {"M": "lu"}, {"B0": "jacobian"}], ids=str)
@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_linear_entry_points_and_operators_on_another_device(cupy, sparse, other, options, form):
    host = gallery.convection_diffusion(12) * (1 + 0.5j)
    with other:
        a = sparse.coo_matrix(host) if form == "sparse" else cupy.asarray(host.toarray())
        block = cupy.ones((144, 2))
    b, result, exact = block[:, 0], solve(a, block, block, **options), inverse(a, **options)
    shown = []
    x = aaa(a, b, M=options.get("M"), callback=shown.append, callback_type="pr_norm")[0]
    for answer in (result.x, x, exact @ b, exact @ block):
        assert answer.device == other
        assert_allclose(host @ answer.get(), 1, atol=1e-3)
    assert_allclose(host.T @ (exact.T @ block).get(), 1, atol=1e-3)
    for operator in (result.inverse_jacobian, exact):
        for form in (operator, operator.H, operator.T):
            products = form @ b, form @ block, form.rmatvec(block[:, :1]), form.rmatmat(block)
            assert all(product.device == other for product in products)
    assert solve(a, b, M=result.inverse_jacobian).success


def test_accelerator_and_wrapped_matrices_on_another_device(cupy, linalg, other):
    with other:
        x, a = cupy.ones((2, 3))[:, ::2], linalg.aslinearoperator(2 * cupy.eye(2))
    accelerator = Accelerator()
    for _ in range(8):
        with other:
            gx = cupy.cos(x)
        x = accelerator.step(x, gx)
    assert x.device == other
    assert_allclose(x.get(), 0.73908513)
    assert_allclose((inverse(a) @ x).get(), x.get() / 2)
    assert_allclose((inverse(inverse(a)) @ x).get(), x.get() * 2)


def test_two_devices_cannot_be_mixed(cupy, sparse, linalg, other):
    with other:
        matrices = cupy.eye(2), sparse.csr_matrix(sp.eye_array(2)), linalg.aslinearoperator(cupy.eye(2))
    for a in matrices:
        with pytest.raises(ValueError, match="A is on <CUDA Device 1>, but the unknowns are on"):
            solve(a, cupy.ones(2))


def test_an_operator_finds_its_device_from_a_new_thread(cupy, other):
    found = []
    with other:
        operator, b = inverse(2 * cupy.eye(2)), cupy.ones(2)
        thread = threading.Thread(target=lambda: found.append(operator @ b))
        thread.start()
        thread.join()
    assert found[0].device == other


# The benchmark, and the stand-in itself


def test_the_gpu_benchmark_runs(cupy, capsys):
    gpu.main(sides=[12])
    assert capsys.readouterr().out.count("| 144 |") == len(gpu.CALLS)


def test_the_stand_in_keeps_cupys_rules(cupy, counting, other):
    array = cupy.ones(2)
    for act in (np.asarray, np.ones(2).__add__, lambda v: v + np.ones(2), lambda v: v @ np.ones(2)):
        with pytest.raises(TypeError):
            act(array)
    with other, pytest.raises(ValueError, match="out of reach"):
        array.sum()
    with counting() as tally:
        total = (cupy.asarray(np.ones(2)) / 0).sum()
        assert isinstance(total, cupy.ndarray)
        assert total > 0
    assert (tally["uploads"], tally["launches"], tally["waits"]) == (1, 3, 1)


def test_the_stand_in_offers_nothing_that_the_wheel_lacks(cupy):
    """A real array over host memory has a shape and a dtype, and needs no driver."""
    code = """
import cupy, numpy
from aaa_array._entry.options import space_of
host = numpy.ones(4)
memory = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(host.ctypes.data, 32, host, device_id=0), 0)
assert type(space_of(cupy.ndarray(4, float, memory), "b", None)[1]).__name__ == "CuPySpace"
print(*dir(cupy.ndarray), *dir(cupy.cuda.Device))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PROJECT
    )
    offered = {name for name in dir(cupy.ndarray) + dir(cupy.cuda.Device) if not name.startswith("_")}
    assert offered <= set(done.stdout.split())


def test_a_batch_has_no_loop_over_its_members(cupy, counting):
    tallies = []
    for members in (4, 400):
        x0 = cupy.ones((members, 3))
        with counting() as tally:
            batch.root(lambda x: x * x - 4, x0)
        tallies.append((tally["launches"], tally["waits"], tally["uploads"]))
    assert tallies[0] == tallies[1]


@pytest.mark.parametrize("n", [20, 120])
def test_a_batch_never_has_its_blocks_copied(cupy, counting, monkeypatch, n):
    """Most members stop early, and leave the blocks. The rest go on to Newton's steps."""
    monkeypatch.setattr("aaa_array._batch.polyalgorithm._QUICK", Patience(0, 12))
    rng, members = np.random.default_rng(0), 240
    a = cupy.asarray(rng.standard_normal((n, n)) / np.sqrt(n))
    coupling = cupy.asarray(np.where(np.arange(members) % 3, 0.01, 0.9)[:, None])
    with counting() as tally:
        result = batch.root(lambda x: x - coupling * cupy.tanh(x @ a) - 1, cupy.zeros((members, n)))
    assert result.success.all()
    assert tally["longest of strided copies"] <= members * n
