"""Storage, reads from the device, and compilations: counted, never timed."""

import tracemalloc

import numpy as np
import pytest

from aaa_array import Accelerator, gallery, kernel_info, methods, root, solve

from .backends import SECANT_METHODS, load, need

N = 192**2


def peak_vectors(run):
    tracemalloc.start()
    try:
        result = run()
        return tracemalloc.get_traced_memory()[1] / (8 * N), result
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("memory", [1, 4, 24])
@pytest.mark.parametrize("kind", ["linear", "tangent", "default"])
def test_storage_is_bounded_and_does_not_grow(memory, kind):
    diagonal, b = np.linspace(1e-5, 1, N), np.ones(N)

    def fun(x):
        f = diagonal * x
        f -= 1
        return f

    def run(budget):
        if kind == "linear":
            return solve(diagonal.__mul__, b, memory=memory, maxiter=budget)
        return root(fun, b, memory=memory, maxfev=budget, method=methods.AAA(secant_steps=kind == "default"))

    (short, _), (long, result) = peak_vectors(lambda: run(200)), peak_vectors(lambda: run(500))
    assert result.nfev + result.njvp > 250
    assert long <= 3 * memory + 12
    assert long <= short + 2.1  # after a second move, one more point is held


@pytest.mark.parametrize("make", [gallery.poisson, gallery.convection_diffusion])
def test_storage_of_the_short_recurrence_and_the_polynomial(make):
    a, b = make(192), np.ones(N)
    peak, result = peak_vectors(lambda: solve(a, b, rtol=1e-6))
    assert result.success
    assert peak <= 1.25 * 24 + (16 if kernel_info()["path"] == "compiled" else 22)


@pytest.mark.parametrize("method", [*SECANT_METHODS, "aaa-random"])
def test_storage_of_the_other_methods(method):
    diagonal, b = np.geomspace(1e-4, 1, N), np.ones(N)
    products = {"jvp": lambda x, v: diagonal * v, "vjp": lambda x, v: diagonal * v}
    peak, result = peak_vectors(
        lambda: root(lambda x: diagonal * x - 1, b, method=method, memory=6, maxiter=40, **products)
    )
    assert result.nit == 40
    assert peak <= 3 * 6 + 18


@pytest.fixture
def reads(monkeypatch):
    """The sizes of all that array-api-strict's arrays hand to the host."""
    seen, kind = [], type(load("strict").xp.asarray(0))
    for name in ("__float__", "__bool__", "__int__", "__complex__", "__index__", "__dlpack__"):

        def counted(self, *args, original=getattr(kind, name), **kwargs):
            seen.append(self.size)
            return original(self, *args, **kwargs)

        monkeypatch.setattr(kind, name, counted)
    return seen


@pytest.mark.parametrize("kind", ["linear", "differences", "preconditioned", "anderson2", "broyden1"])
def test_at_most_three_reads_an_update_and_none_of_a_long_vector(reads, kind):
    backend, n = load("strict"), 1600
    a, b = backend.array(gallery.poisson(40).toarray()), backend.array(np.linspace(0, 1e-3, n))
    if kind == "linear":
        result = solve(a, b, memory=24)
    else:
        options = {"differences": {}, "preconditioned": {"M": 0.25}}.get(
            kind, {"method": kind, "maxiter": 150}
        )
        result = root(lambda x: a @ x + x * x * x - b, 0 * b, **options)
    updates = result.nit if kind == "linear" else result.nfev
    assert updates > 100
    assert updates <= len(reads) <= 3 * updates
    assert max(reads) < n / 4


@pytest.mark.parametrize("method", ["aaa-greedy", "aaa-random"])
def test_the_papers_methods_read_three_times_a_step(reads, method):
    backend, n = load("strict"), 400
    a, b = backend.array(gallery.convection_diffusion(20).toarray()), backend.array(np.ones(n))
    result = solve(a, b, method=method, memory=12, maxiter=30, safeguard=False)
    assert result.nit == 30
    assert len(reads) <= 3 * result.nit
    assert max(reads) < n


def test_a_device_without_double_precision():
    xp = need("array_api_strict")
    device = xp.Device("no_float64")
    a = xp.asarray(gallery.helmholtz(8, -50).toarray().astype("f"), device=device)
    b = xp.ones(64, dtype=xp.float32, device=device)
    assert solve(a, b, memory=4).success
    for method in ("aaa", "aaa-greedy", "anderson1"):
        assert root(lambda x: a @ x + x * x * x - b, 0 * b, method=method).success
    assert Accelerator().step(b, 2 * b).dtype == xp.float32
