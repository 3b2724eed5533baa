"""The compiled kernels: against NumPy, against the portable path, and as a guest in the user's process."""

import _thread
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import Status, fixed_point, gallery, inverse, kernel_info, methods, root, solve
from aaa_array._batch.algebra import Algebra, CompiledAlgebra
from aaa_array._batch.layout import Layout
from aaa_array._methods.secant.regularised import CompiledAnderson, RegularisedAnderson
from aaa_array._vectors import compiled, machine
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.maps import Diagonal, compose
from aaa_array._vectors.matrices import matrix_map
from aaa_array._vectors.rows import allocate

from .backends import PROJECT, iterates, need, random_array

pytestmark = pytest.mark.usefixtures("kernels")


@pytest.fixture(params=[0, 1, 2], ids=["baseline", "avx2", "avx512"])
def instructions(request, kernels):
    widest = kernels.instructions(None)
    if kernels.instructions(request.param) != request.param:
        pytest.skip("the processor lacks them")
    yield
    kernels.instructions(widest)


@pytest.fixture
def on_both_paths(monkeypatch):
    def run(action):
        first = action()
        with monkeypatch.context() as patch:
            patch.setenv("AAA_ARRAY_PORTABLE", "1")
            return first, action()

    return run


def space_of(n, dtype):
    return new_space(np.zeros(0), np.dtype(dtype), n)


def assert_close(found, expected, dtype):
    assert norm(found - expected) <= 100 * np.finfo(dtype).eps * norm(expected)


def run_python(code, **environment):
    clean = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    options = {"cwd": PROJECT, "capture_output": True, "text": True, "timeout": 200}
    done = subprocess.run([sys.executable, "-c", code], env=clean | environment, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("n", [1, 7, 1025, 70_001])
def test_passes_equal_numpy(instructions, dtype, n):
    rng, rows = np.random.default_rng(0), allocate(space_of(n, dtype), 23)
    rows.data[:] = block = random_array(rng, (23, n), dtype)
    weights = random_array(rng, (7, 19), np.result_type(dtype, float).name)
    assert_close(rows.dots(2, 21, block[3]), block[2:21].conj() @ block[3], dtype)
    assert_close(rows.gram(0, 9, rows, 4, 7), block[:9].conj() @ block[4:7].T, dtype)
    assert_close(rows.combine(3, weights[0]), weights[0] @ block[3:22], dtype)
    rows.mix(3, weights)
    assert_close(rows.data[:7], weights @ block[3:22], dtype)
    assert_array_equal(rows.data[7:], block[7:])
    assert_close(rows.fold(7, weights[1, :9]), weights[1, :9] @ block[7:16], dtype)
    assert_close(rows.data[15], weights[1, :9] @ block[7:16], dtype)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_product_equals_scipy(instructions, dtype, index):
    """Rows of every length up to 20, in runs, with unsorted and repeated columns."""
    rng, n = np.random.default_rng(0), 2500
    starts = np.r_[0, np.cumsum(np.repeat(rng.integers(0, 21, n), rng.integers(1, 4, n))[:n])]
    a = sp.csr_array((random_array(rng, starts[-1], dtype), rng.integers(0, n, starts[-1]), starts), (n, n))
    a.indptr, a.indices = a.indptr.astype(index), a.indices.astype(index)
    space, (v, left, right) = space_of(n, dtype), random_array(rng, (3, n), dtype)
    matrix, image = matrix_map(space, a), np.empty_like(v)
    assert matrix.fused.indices is a.indices
    assert_close(matrix.apply(v), a @ v, dtype)
    scaled = compose(Diagonal(space, left), compose(matrix, Diagonal(space, right)))
    space.kernels.product(image, n, v, 1, *scaled.fused.source())
    assert_close(image, left * (a @ (right * v)), dtype)


def system(kind, dtype, side=24):
    """Hermitian, or not, and with an uneven diagonal."""
    a = gallery.poisson(side) if kind == "hermitian" else gallery.convection_diffusion(side, 10)
    scales = np.linspace(1, 2, side**2) * (np.exp(1j * np.arange(side**2)) if "complex" in dtype else 1)
    a = sp.diags_array(scales.conj()) @ a @ sp.diags_array(scales)
    return sp.csr_array(a.astype(dtype)), random_array(np.random.default_rng(0), side**2, dtype)


@pytest.mark.parametrize("kind", ["hermitian", "general"])
@pytest.mark.parametrize("options", [{}, {"M": "jacobi"}, {"memory": 12}], ids=str)
@pytest.mark.parametrize("is_matrix", [True, False])
def test_both_paths_take_the_same_linear_steps(on_both_paths, dtype, kind, options, is_matrix):
    a, b = system(kind, dtype, 40)
    is_single = np.finfo(dtype).eps > 1e-10
    if not is_matrix and "M" in options:
        options = {"M": sp.diags_array(1 / a.diagonal())}
    ours, portable = on_both_paths(
        lambda: solve(a if is_matrix else a.dot, b, rtol=1e-4 if is_single else 1e-9, **options)
    )
    assert ours.success
    assert portable.success
    assert abs(ours.njvp - portable.njvp) <= (0.15 * ours.njvp if is_single else 2)
    assert_allclose(ours.history[:45], portable.history[:45], rtol=0.05 if is_single else 1e-6)
    assert norm(ours.x - portable.x) <= (1e-2 if is_single else 1e-7) * norm(ours.x)


@pytest.mark.parametrize("field", ["float64", "complex128"])
@pytest.mark.parametrize("method", ["aaa", "anderson2", "broyden1", methods.AAA(secant_steps=False)], ids=str)
def test_both_paths_take_the_same_nonlinear_steps(on_both_paths, field, method):
    a, b = system("general", field, 12)
    options = {"method": method, "memory": 10, "maxiter": 25, "rtol": 1e-6}
    ours, portable = on_both_paths(
        lambda: iterates(root, lambda x: (a @ x + x**3) / 16 - b / 50, 0 * b, **options)
    )
    assert len(ours) > 3
    assert_allclose(ours, portable, atol=1e-5 * norm(ours[-1]))


def test_both_paths_leave_a_repelling_point_alike(on_both_paths):
    problem = gallery.gaussian_mixture(3, 2.5)
    ours, portable = on_both_paths(lambda: iterates(fixed_point, problem.func, problem.x0, maxiter=20))
    assert_allclose(ours, portable, atol=1e-4)


@pytest.mark.parametrize("field", ["float64", "complex128"])
def test_the_regularised_fit_equals_lapacks(field):
    rng = np.random.default_rng(0)
    for count in [1, 2, 3, 5, 8, 12] * 10:
        jacobian = np.diag(rng.uniform(-1, 2, count + 1)) + 0.1 * random_array(rng, (count + 1,) * 2, field)
        steps, g = random_array(rng, (count, count + 1), field), random_array(rng, count + 1, field)
        answers = []
        for kind in (CompiledAnderson, RegularisedAnderson):
            rule = kind(methods.Anderson2(), space_of(100, field), count + 1, 12)
            for s in steps:
                rule.observe(s, g + jacobian @ s, g)
            answers.append(np.hstack(rule.step(g)))
        assert_allclose(*answers, atol=1e-7 * norm(answers[1]))


@pytest.mark.parametrize("kind", ["hermitian", "general"])
def test_the_bits_do_not_depend_on_the_threads_or_on_other_solves(monkeypatch, kind):
    a, b = system(kind, "float64", 130)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda _: solve(a, b, maxiter=45).x, range(3)))
    for threads in "125":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        assert_array_equal(together, [solve(a, b, maxiter=45).x] * 3)


def test_the_switch_and_the_report(monkeypatch):
    assert (kernel_info()["path"], kernel_info()["threads"]) == ("compiled", 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert compiled.thread_count(is_distributed=True) == 1
    monkeypatch.setenv("PMI_SIZE", "2")
    assert kernel_info()["threads"] == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert kernel_info()["threads"] == 4
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")
    monkeypatch.setattr(compiled, "_kernels", object())  # which has no kernel to call
    assert kernel_info() == {"path": "portable", "instructions": None, "threads": None}
    assert solve(gallery.poisson(12), np.ones(144)).success


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="it counts threads in /proc")
def test_threads_start_only_for_large_problems_and_again_after_a_fork():
    code = """
import os, numpy as np, aaa_array as aaa
def threads(side):
    before = len(os.listdir("/proc/self/task"))
    assert aaa.solve(aaa.gallery.poisson(side), np.ones(side**2), rtol=1e-6).success
    print(len(os.listdir("/proc/self/task")) - before, flush=True)
threads(40), threads(150)
if child := os.fork():
    assert os.waitpid(child, 0)[1] == 0
else:
    threads(150), os._exit(0)
"""
    assert run_python(code, OMP_NUM_THREADS="3", OPENBLAS_NUM_THREADS="1") == ["0", "2", "2"]


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="it counts threads in /proc")
@pytest.mark.parametrize("first", ["threadpoolctl", "aaa_array"])
def test_threadpoolctl_limits_the_threads_also_of_an_operator_made_before(first):
    need("threadpoolctl")
    code = f"""
import {first}, os, numpy as np, aaa_array as aaa, threadpoolctl
a, b = aaa.gallery.poisson(150), np.ones(150**2)
operator, before = aaa.inverse(a, rtol=1e-6), len(os.listdir("/proc/self/task"))
def report():
    aaa.solve(a, operator @ b, rtol=1e-6)
    print(aaa.kernel_info()["threads"], len(os.listdir("/proc/self/task")) - before)
with threadpoolctl.threadpool_limits(1):
    report()
os.environ["OMP_NUM_THREADS"] = "4"
report()
"""
    assert run_python(code, OMP_NUM_THREADS="3", OPENBLAS_NUM_THREADS="1") == ["1", "0", "4", "3"]


@pytest.mark.parametrize(
    ("groups", "files", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "5000"}, 2, 5000),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 6, None),
        (
            "0::/a/b",
            {"a/cpu.max": "50000 100000", "a/b/cpu.max": "400000 100000", "a/memory.max": "70"},
            1,
            70,
        ),
        (
            "4:memory:/host\n1:cpu,cpuacct:/host",
            {
                "cpu/cpu.cfs_quota_us": "300000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "9",
            },
            3,
            9,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6, None),
    ],
)
def test_a_container_limits_the_threads_and_the_memory(monkeypatch, tmp_path, groups, files, cores, memory):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    for name in ("_quotas", "_fixed_limit"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert compiled.thread_count() == cores
    assert machine.host_memory() == memory if memory else machine.host_memory() > 1e8


def test_python_exits_cleanly_while_daemon_threads_solve(kernels):
    """The object that sleeps as it goes gives them time to return from a kernel."""
    code = """
import threading, time, numpy as np, aaa_array as aaa
a, b = aaa.gallery.poisson(200), np.ones(200**2)
def work():
    while True:
        aaa.solve(a, b)
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.5)
for _ in range(3):
    threading.Thread(target=work, daemon=True).start()
time.sleep(0.2)
time.slow = Slow()
print("over")
"""
    assert run_python(code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1") == ["over"]


def test_another_thread_can_run_and_interrupt_a_long_solve(kernels):
    """Python never switches threads on its own here, so the other runs only if a kernel lets it."""
    n = 200_000
    a, b = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr"), np.ones(n)
    is_over, main, interval = threading.Event(), threading.get_ident(), sys.getswitchinterval()

    def interrupt():
        while not is_over.wait(0.001):
            frame = sys._current_frames()[main]
            if frame.f_code.co_name == "_extend_compiled" and frame.f_locals.get("count", 0) > 1:
                return _thread.interrupt_main()

    watcher = threading.Thread(target=interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    sys.setswitchinterval(100)
    try:
        watcher.start()
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(a, b, maxiter=2000)
    finally:
        is_over.set()
        watcher.join()
        sys.setswitchinterval(interval)
        signal.signal(signal.SIGINT, handler)
    result = caught.value.result
    assert result.status is Status.STOPPED
    assert result.residual_norm == pytest.approx(norm(a @ result.x - b))
    assert result.residual_norm < norm(b)


def test_arrays_that_are_strided_unaligned_or_read_only():
    a, b = system("hermitian", "float64")
    expected = solve(a, b, rtol=1e-8).x

    def unaligned(array):
        return np.frombuffer(b"." + array.tobytes(), array.dtype, offset=1)

    for awkward in (unaligned, lambda v: np.repeat(v, 2)[::2], lambda v: v.astype(v.dtype.newbyteorder("<"))):
        odd = a.copy()
        odd.data, odd.indices, odd.indptr = awkward(a.data), awkward(a.indices), awkward(a.indptr)
        assert_array_equal(solve(odd, awkward(b), rtol=1e-8).x, expected)
        assert solve(lambda v, awkward=awkward: awkward(a @ v), b, memory=8).success
        assert root(lambda x, awkward=awkward: awkward(x + x**3 - b), awkward(b)).success


def test_a_subclass_keeps_its_own_product():
    class Doubled(sp.csr_array):
        def __matmul__(self, v):
            return 2 * super().__matmul__(v)

    assert_allclose(solve(Doubled(sp.eye_array(3)), np.ones(3)).x, 0.5)


def test_an_inverse_follows_a_matrix_that_gets_new_entries():
    a = gallery.poisson(5)
    operator, b = inverse(a, rtol=1e-10), np.ones(25)
    first = operator @ b
    a.data = 2 * a.data
    assert_allclose(operator @ b, first / 2)


def test_wrong_arguments_raise(kernels):
    rows, v, dots = np.ones((3, 8)), np.ones(8), np.empty(3)
    for wrong in ((rows, v[:7], dots, 1), (rows, v.astype("f"), dots, 1), (rows, v, dots[:2], 1), (rows, v)):
        with pytest.raises(ValueError, match=r"too s|dtype|too few"):
            kernels.gram(*wrong)


@pytest.mark.parametrize("field", ["float32", "float64"])
@pytest.mark.parametrize("n", [1, 2, 3, 5, 16])
def test_the_dense_formulas_of_a_batch(n, field):
    """For 11 members, which leaves a part of a vector over. The first has a column of zeros."""
    rng, layout = np.random.default_rng(n), Layout(space_of(11 * n, field), n)
    changes = (np.eye(n)[:, :, None] + 0.3 * rng.standard_normal((n, n, 11)) / np.sqrt(n)).astype(field)
    changes[-1, :, 0] = 0
    widths, slopes, g, y = rng.uniform(0.5, 2, (4, n, 11)).astype(field)
    radius, found = np.geomspace(0.01, 100, 11, dtype=field)[None], []
    for algebra in (Algebra(layout), CompiledAlgebra(layout)):
        with np.errstate(all="ignore"):
            inverse = algebra.invert(changes, widths)
            step, length, left = algebra.dogleg(changes, inverse, widths, slopes, g, radius)
            found.append(
                (inverse, step, length, left, algebra.update(inverse.copy(), slopes, step, -y, radius < 50))
            )
    for portable, fused in zip(*found, strict=True):
        assert_allclose(fused, portable, rtol=1e-3, atol=1e-4)
    jacobians = (changes / widths[:, None]).T
    assert_allclose(inverse.T[1:] @ jacobians[1:], np.tile(np.eye(n), (10, 1, 1)), atol=1e-4)
    assert_allclose(length[0], norm(step * slopes, axis=0), rtol=1e-4)
    assert_allclose(left[0, 1:], norm(g.T + (jacobians @ step.T[:, :, None])[:, :, 0], axis=1)[1:], atol=1e-4)
    assert_allclose((found[1][-1].T @ -y.T[:, :, None])[1:-1, :, 0], step.T[1:-1], atol=1e-3)
