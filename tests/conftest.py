"""One fixture over array libraries and devices. Those that are not installed are skipped."""

import os

import pytest
from hypothesis import HealthCheck, settings

from aaa_array._preconditioners.preconditioner import Preconditioner
from aaa_array._vectors import compiled

from .autodiff import LIBRARIES
from .backends import NAMES, load, need

for name, examples in (("quick", 150), ("thorough", 10_000)):
    settings.register_profile(
        name,
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

_NOT_FOR_JAX = (
    "float64",
    "complex64",
    "aaa-random",
    "anderson1",
    "anderson-safe",
    "broyden1",
    "broyden2",
    "picard",
)


@pytest.fixture(params=NAMES)
def backend(request, monkeypatch):
    name, _, path = request.param.partition("-")
    if path:
        monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")
    return load(name)


@pytest.fixture(params=list(LIBRARIES))
def ad(request):
    return LIBRARIES[request.param]()


@pytest.fixture
def portable(monkeypatch):
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")


@pytest.fixture(params=["0", "1"], ids=["compiled", "portable"])
def path(request, monkeypatch):
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", request.param)


@pytest.fixture
def kernels(monkeypatch):
    monkeypatch.delenv("AAA_ARRAY_PORTABLE", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    if compiled.load() is None:
        (pytest.fail if os.environ.get("AAA_REQUIRE_ALL") else pytest.skip)("the kernels were not built")
    return compiled.load()


@pytest.fixture
def can_coarsen():
    """The portable path needs PyAMG for that."""
    need("pyamg")


@pytest.fixture
def built(monkeypatch):
    """The names of the preconditioners that are built, in turn."""
    names, refresh = [], Preconditioner.refresh

    def noted(self, jacobian):
        has_changed = refresh(self, jacobian)
        names.extend([self.built.name] if has_changed else [])
        return has_changed

    monkeypatch.setattr(Preconditioner, "refresh", noted)
    return names


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """JAX compiles anew for each dtype and for each method's memory. So it gets two dtypes, and one of each
    family of methods, whose members differ only on the host.
    """
    kept = []
    for item in items:
        is_jax = any(word in item.nodeid for word in ("jax", "bcoo", "bcsr"))
        if is_jax:
            item.add_marker(pytest.mark.jax)
        given = getattr(getattr(item, "callspec", None), "params", {})
        if not (is_jax and any(given.get(name) in _NOT_FOR_JAX for name in ("dtype", "field", "method"))):
            kept.append(item)
    items[:] = kept
