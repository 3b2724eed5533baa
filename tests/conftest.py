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


@pytest.fixture(params=NAMES)
def backend(request):
    return load(request.param)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return request.param
