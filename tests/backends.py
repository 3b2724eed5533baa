"""Move test data to each array library and back."""

import importlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from . import standin

# On the portable path, torch and JAX run on the CPU the code that they would run on a GPU.
NAMES = ["numpy", "strict", "torch", "torch-portable", "jax-portable", "cupy"]
SECANT_METHODS = ["anderson1", "anderson2", "anderson-safe", "broyden1", "broyden2", "picard"]
METHODS = ["aaa", "aaa-greedy", "aaa-random", *SECANT_METHODS]
_QUICK_TO_COMPILE = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
PROJECT = Path(__file__).parents[1]


def need(module):
    """Import an optional package. CI sets AAA_REQUIRE_ALL, so that nothing there is skipped unnoticed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if os.environ.get("AAA_REQUIRE_ALL"):
            return importlib.import_module(module)
        return pytest.importorskip(module, exc_type=ImportError)


def shared(relative):
    path = PROJECT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"no {relative} beside the project")
    return path


@dataclass
class Backend:
    name: str
    xp: Any
    device: Any = None

    def array(self, values, dtype=None):
        values = np.array(values, dtype, order="C")
        return self.xp.asarray(values, device=self.device) if self.device else self.xp.asarray(values)

    def host(self, array):
        if self.name == "cupy":
            return array.get()
        if self.name == "strict":
            return np.from_dlpack(array, device="cpu")
        return array.numpy(force=True) if self.name == "torch" else np.asarray(array)

    def sparse(self, matrix):
        """A SciPy matrix in the library's sparse form; dense for the one that has none."""
        if self.name == "cupy":
            return need("cupyx.scipy.sparse").csr_matrix(matrix)
        if self.name == "jax":
            return need("jax.experimental.sparse").BCOO.from_scipy_sparse(matrix)
        if self.name == "torch":
            return self.array(matrix.toarray()).to_sparse_coo()
        return matrix if self.name == "numpy" else self.array(matrix.toarray())


def load(name):
    if name == "strict":
        xp = need("array_api_strict")
        return Backend(name, xp, xp.Device("device1"))
    if name == "jax":
        configure = need("jax").config.update
        configure("jax_enable_x64", True)
        if need("jax").config.jax_num_cpu_devices != 2:  # it can be set only before the first array
            configure("jax_num_cpu_devices", 2)
        if need("jax").__version__.startswith("0.10."):  # a flag that XLA does not know ends the process
            os.environ.setdefault("XLA_FLAGS", _QUICK_TO_COMPILE)
        return Backend(name, need("jax.numpy"))
    if name == "cupy" and not need("cupy").cuda.is_available():
        standin.install(need("cupy"))
    return Backend(name, need(name))


def random_array(rng, shape, dtype="float64"):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if "complex" in dtype else values).astype(dtype)


def near_identity(n, dtype="float64", spread=0.4, seed=0):
    """A matrix whose eigenvalues fill a disc around 1, and a right-hand side."""
    rng = np.random.default_rng(seed)
    a = np.eye(n) + spread / np.sqrt(n) * random_array(rng, (n, n), dtype)
    return a.astype(dtype), random_array(rng, n, dtype)


class Counting:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


def iterates(solver, *args, **options):
    """The x of every iteration, as the callback sees them."""
    seen = []
    solver(*args, callback=lambda state: seen.append(state.x), **options)
    return seen
