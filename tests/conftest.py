"""One fixture over array libraries and devices. Those that are not installed are skipped."""

import os

import pytest
from hypothesis import HealthCheck, settings

from .backends import NAMES, load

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


@pytest.fixture
def portable(monkeypatch):
    monkeypatch.setenv("AAA_ARRAY_PORTABLE", "1")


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
