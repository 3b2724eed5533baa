"""With the garbage collector off, a call leaves no long vector but those of its result."""

import contextlib
import gc
import itertools
import tracemalloc

import numpy as np
import pytest

from aaa_array import (
    Accelerator,
    ConvergenceError,
    Status,
    aaa,
    batch,
    fixed_point,
    gallery,
    implicit,
    inverse,
    preconditioner,
    root,
    solve,
)
from aaa_array._factors.memory import Memory
from aaa_array._preconditioners.candidates import NAMES

from .backends import METHODS, load, need

SIDE = 48
N = SIDE**2


@contextlib.contextmanager
def no_collector():
    """Older objects are frozen, which keeps them out of `gc.get_objects`."""
    gc.disable()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        gc.enable()


def long_arrays():
    """The vectors' worth of NumPy's traced buffers, of those that are long. They back the stand-in's too."""
    traces = tracemalloc.take_snapshot().traces
    return sum(t.size for t in traces if t.domain == np.lib.tracemalloc_domain and t.size >= N) / (8 * N)


def left_by(call):
    """The vectors that are alive while the outcome is held, and afterwards. A first call fills any caches."""
    with contextlib.suppress(Exception, KeyboardInterrupt):
        call()
    with no_collector():
        tracemalloc.start()
        try:
            try:
                outcome = call()
            except (Exception, KeyboardInterrupt) as error:
                outcome = error
            held, kind = long_arrays(), type(outcome)
            del outcome
            return kind, held, long_arrays()
        finally:
            tracemalloc.stop()


class Model:
    def __init__(self, backend):
        self.backend, self.xp, self.pattern = backend, backend.xp, gallery.poisson(SIDE)
        self.a, self.b = backend.sparse(self.pattern), backend.array(np.linspace(1, 2, N))
        self.flow = backend.sparse(gallery.convection_diffusion(SIDE))

    def fun(self, x):
        return self.a @ x + x**3 - self.b

    def energy(self, x):
        return (x * x / 2 - self.xp.sin(x)).sum()

    def failing(self, kind, function=None):
        calls = itertools.count()

        def fun(x):
            if next(calls) >= 8:
                raise kind()
            return (function or self.fun)(x)

        return fun

    def accelerated(self, **options):
        accelerator, x = Accelerator(**options), self.b
        for _ in range(5):
            x = accelerator.step(x, self.xp.cos(x))
        return x


@pytest.fixture(params=["numpy", "cupy"])
def model(request):
    return Model(load(request.param))


CALLS = {
    "solve": lambda m: solve(m.a, m.b),
    "polynomial": lambda m: solve(m.flow, m.b),
    "operator": lambda m: solve(lambda v: m.a @ v, m.b),
    "columns": lambda m: solve(m.a, m.xp.stack((m.b, m.b**2, m.b**3), axis=1), M="lu"),
    "complex": lambda m: solve(lambda v: 1j * v + m.a @ v, m.b),
    "handed on": lambda m: solve(m.a, m.b, M=solve(m.a, 1 / m.b).inverse_jacobian),
    "budget": lambda m: solve(m.a, m.b, maxiter=3),
    "aaa": lambda m: aaa(m.a, m.b, callback=lambda x: None),
    "inverse": lambda m: inverse(m.flow, M="jacobi").H @ m.b,
    "root": lambda m: root(m.fun, m.b),
    "bounds": lambda m: root(m.fun, m.b, bounds=(0, 9), atol=1e-9 * m.b),
    "conjugates": lambda m: root(lambda z: z + m.xp.conj(z) / 3 - 1j, m.b),
    "no root": lambda m: root(lambda x: x * x + 1, m.b, maxfev=150),
    "domain error": lambda m: root(m.failing(ZeroDivisionError), m.b, maxfev=40),
    "callback": lambda m: root(m.fun, m.b, callback=lambda _: next(iter(()))),
    "fixed_point": lambda m: fixed_point(m.xp.cos, m.b),
    "objective": lambda m: fixed_point(m.xp.cos, m.b, objective=m.energy),
    "accelerator": lambda m: m.accelerated(),
    "accelerator with an objective": lambda m: m.accelerated(objective=m.energy),
    "batch": lambda m: batch.root(lambda x: x * x - m.b, m.b, bounds=(0, 9)),
    "batch of maps": lambda m: batch.fixed_point(m.xp.cos, m.b.reshape(4, -1)),
    "implicit": lambda m: implicit.root(m.fun, m.b),
}
FAILURES = {
    "function": (KeyError, lambda m: root(m.failing(KeyError), m.b)),
    "objective": (KeyError, lambda m: fixed_point(m.xp.cos, m.b, objective=m.failing(KeyError, m.energy))),
    "interrupt": (KeyboardInterrupt, lambda m: root(m.failing(KeyboardInterrupt), m.b)),
    "columns": (
        KeyboardInterrupt,
        lambda m: solve(m.failing(KeyboardInterrupt, m.a.dot), m.xp.ones((N, 2)), grid=False),
    ),
    "inverse": (ConvergenceError, lambda m: inverse(m.a, maxiter=2) @ m.b),
    "implicit": (ConvergenceError, lambda m: implicit.root(m.fun, m.b, maxiter=2)),
    "batch": (KeyError, lambda m: batch.root(m.failing(KeyError, m.xp.cos), m.b)),
}


@pytest.mark.parametrize("name", CALLS)
def test_after_an_entry_point(model, name):
    kind, held, left = left_by(lambda: CALLS[name](model))
    assert not issubclass(kind, BaseException)
    assert held >= 1
    assert left == 0


@pytest.mark.parametrize("method", METHODS)
def test_after_a_method(model, method):
    options = {"method": method, "memory": 5, "maxiter": 9}
    for call in (
        lambda: solve(model.a, model.b, **options),
        lambda: root(model.fun, model.b, jac_sparsity=model.pattern, **options),
    ):
        kind, _, left = left_by(call)
        assert (kind.__name__, left) == ("Result", 0)


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("m", NAMES)
def test_after_a_named_preconditioner(model, m):
    for call in (
        lambda: solve(model.flow, model.b, M=m),
        lambda: root(model.fun, model.b, jac_sparsity=model.pattern, M=m),
        lambda: preconditioner(model.a, m),
    ):
        kind, _, left = left_by(call)
        assert not issubclass(kind, BaseException)
        assert left == 0


@pytest.mark.usefixtures("portable", "can_coarsen")
def test_after_multigrid_by_pyamg(model):
    kind, _, left = left_by(lambda: solve(model.a, model.b, M="amg"))
    assert (kind.__name__, left) == ("Result", 0)


@pytest.mark.parametrize("name", FAILURES)
def test_after_an_exception(model, name):
    expected, call = FAILURES[name]
    kind, _, left = left_by(lambda: call(model))
    assert (kind, left) == (expected, 0)


@pytest.mark.parametrize("kind", [MemoryError, KeyError])
def test_an_exception_that_is_held_keeps_no_memory_of_a_linear_run(model, kind):
    found, held, _ = left_by(lambda: solve(model.failing(kind, model.a.dot), model.b))
    assert found is kind
    assert held <= 5


def test_the_users_frames_keep_their_variables():
    def fun(x):
        clue = 42
        raise KeyError(clue)

    with pytest.raises(KeyError) as caught:
        root(fun, [1.0])
    assert caught.traceback[-1].locals["clue"] == 42


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("RESOURCE_EXHAUSTED: Out of memory"),
        type("OutOfMemoryError", (RuntimeError,), {})(),
    ],
)
@pytest.mark.parametrize("name", ["solve", "columns", "root"])
def test_a_lack_of_memory_in_mid_run_has_the_best_point(monkeypatch, error, name):
    a, b, extend, calls = gallery.convection_diffusion(20), np.ones(400), Memory.extend, itertools.count()

    def short_of_room(*args):
        if next(calls) == 3:
            raise type(error)(*error.args)
        return extend(*args)

    monkeypatch.setattr(Memory, "extend", short_of_room)
    b = np.stack((b, b), axis=1) if name == "columns" else b
    with pytest.raises(type(error)) as caught:
        root(lambda x: a @ x - b, 0 * b) if name == "root" else solve(a, b, memory=8)
    result = caught.value.result
    assert result.status is Status.STOPPED
    assert "memory ran out" in result.message
    assert np.linalg.norm(a @ result.x - b) == pytest.approx(result.residual_norm)
    assert result.residual_norm < np.linalg.norm(b)


def live_arrays(ad):
    """Those of the library that are long, and new if it is torch."""
    if ad.backend.name == "jax":
        return sum(array.size >= N for array in need("jax").live_arrays())
    return sum(type(thing) is ad.xp.Tensor and thing.numel() >= N for thing in gc.get_objects())


@pytest.mark.parametrize("form", ["root", "scaled", "matrix", "singular"])
def test_after_a_backward_pass(ad, form):
    values, xp = np.linspace(1, 2, N), ad.xp
    scales = ad.array(np.logspace(-6, 6, N))
    matrix = ad.sparse(np.diag(values)) if form == "matrix" else None

    def loss(p):
        if form == "matrix":
            return implicit.solve(matrix, p, M="jacobi").sum()
        if form == "singular":
            return implicit.root(lambda x: x * x - (p - ad.array(values)), ad.array(0 * values)).sum()
        gain = scales if form == "scaled" else 1
        return implicit.root(lambda x: gain * (x + xp.sin(x) / 2 - p), ad.array(values)).sum()

    def call():
        try:
            ad.gradient(loss, values)
        except ConvergenceError:
            return "raised"
        return None

    assert call() == ("raised" if form == "singular" else None)
    with no_collector():
        before = live_arrays(ad)
        call()
        assert live_arrays(ad) <= before
    assert left_by(call)[2] <= (ad.backend.name == "jax")  # which may let go of its last upload late
