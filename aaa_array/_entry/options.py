"""Checks of the options that the entry points share. They run before any work."""

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import methods
from .._driver.monitor import Tolerances
from .._driver.result import Iterate
from .._driver.run import Controls
from .._preconditioners.candidates import NAMES
from .._vectors.arrays import Array
from .._vectors.libraries import as_array, as_number, new_space, working_dtype
from .._vectors.space import Space
from .bounds import for_each_unknown

Settings = methods.AAA | methods.AAAGreedy | methods.AAARandom | methods._Damped
Callback = Callable[[Iterate], object]
Seed = int | np.random.Generator | None

_DEFAULT_SEED = np.random.SeedSequence(0)  # seed 0, hashed once
_METHODS: dict[str, Settings] = {
    "aaa": methods.AAA(),
    "aaa-greedy": methods.AAAGreedy(),
    "aaa-random": methods.AAARandom(),
    "anderson1": methods.Anderson1(),
    "anderson2": methods.Anderson2(),
    "anderson-safe": methods.AndersonSafe(),
    "broyden1": methods.Broyden1(),
    "broyden2": methods.Broyden2(),
    "picard": methods.Picard(),
}


def check_method(method: Any) -> Settings:
    if isinstance(method, str):
        if method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
        return _METHODS[method]
    if not any(type(method) is type(known) for known in _METHODS.values()):
        raise TypeError(f"method must be a name or a settings object from aaa_array.methods, not {method!r}")
    return method


def check_count(value: Any, name: str, least: int) -> int | None:
    """None, or a whole number; 1e6 will do."""
    if value is None:
        return None
    value = as_number(value, name)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer or None, not {value!r}")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def check_tolerance(value: Any, name: str) -> float | None:
    if value is None:
        return None
    value = as_number(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number or None, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def split_atol(atol: Any) -> tuple[Any, Any]:
    """A number, and an array with one for each equation. At least one of them is None."""
    return (None, atol) if isinstance(atol, list | tuple) or getattr(atol, "ndim", 0) > 0 else (atol, None)


def read_atol(atol: Any, space: Space, shape: tuple[int, ...]) -> Array:
    real = space.retyped(complex_=False)
    with space.together():
        each = real.zeros() + for_each_unknown(atol, "atol", real, shape)
    if space.anywhere(~((each >= 0) & (each < math.inf))):
        raise ValueError("atol must be finite and not negative")
    return each


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_callable(value: Any, name: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


def check_comm(comm: Any) -> None:
    if not all(hasattr(comm, name) for name in ("Allreduce", "Get_rank", "Get_size")):
        raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    if not comm:
        raise ValueError("comm is MPI.COMM_NULL: only the ranks of a communicator may call the solver")
    if getattr(comm, "is_inter", False):
        raise ValueError("comm is an intercommunicator, which sums over the other group; pass comm.Merge()")


def _checked_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator, not {seed!r}") from error


@dataclass
class Options:
    """The options of `root`, `fixed_point` and `solve`, checked and normalised on construction."""

    method: Any = "aaa"
    M: Any = None
    B0: Any = None
    memory: int | None = None
    safeguard: bool = True
    rtol: float | None = None
    atol: float | None = None
    maxiter: int | None = None
    maxfev: int | None = None
    callback: Callback | None = None
    progress: bool = False
    verbose: bool = False
    rng: Seed = None
    comm: Any = None

    def __post_init__(self) -> None:
        self.method = check_method(self.method)
        self.memory = check_count(self.memory, "memory", 1)
        self.maxiter = check_count(self.maxiter, "maxiter", 0)
        self.maxfev = check_count(self.maxfev, "maxfev", 1)
        self.rtol, self.atol = check_tolerance(self.rtol, "rtol"), check_tolerance(self.atol, "atol")
        self.safeguard = check_flag(self.safeguard, "safeguard")
        self.progress = check_flag(self.progress, "progress")
        self.verbose = check_flag(self.verbose, "verbose")
        check_callable(self.callback, "callback")
        self._generators = [] if self.rng is None else [_checked_generator(self.rng)]
        if self.M is not None and self.B0 is not None:
            raise ValueError("M and B0 both set the starting model: pass only one of them")
        if isinstance(self.M, str) and self.M not in NAMES:
            raise ValueError(f"M must be an operator or one of {', '.join(map(repr, NAMES))}, not {self.M!r}")
        if isinstance(self.B0, str) and self.B0 != "jacobian":
            raise ValueError(f'B0 must be a number, a matrix or "jacobian", not {self.B0!r}')
        if self.comm is not None:
            self._check_distributed()

    def _check_distributed(self) -> None:
        check_comm(self.comm)
        if isinstance(self.method, methods.AAAGreedy | methods.AAARandom):
            raise ValueError(
                "comm cannot distribute the methods aaa-greedy and aaa-random; use another method"
            )
        if not isinstance(as_number(self.B0, "B0"), numbers.Number | None):
            raise ValueError("comm cannot distribute a matrix B0, which needs all of J. Pass M instead.")

    def require_safeguard(self, **restrictions: Any) -> None:
        for name, value in restrictions.items():
            if value is not None and not self.safeguard:
                raise ValueError(
                    f"safeguard=False takes the method's full steps, and so cannot keep to the {name}"
                )

    def controls(self, default_maxiter: int, atol_each: Array = None) -> Controls:
        maxiter = default_maxiter if self.maxiter is None else self.maxiter
        tolerances = Tolerances(self.rtol, self.atol, atol_each)
        verbose = self.verbose and (self.comm is None or self.comm.Get_rank() == 0)
        return Controls(tolerances, maxiter, self.callback, self.progress, verbose, self.generator)

    def generator(self) -> np.random.Generator:
        """It is made at its first use, which takes as long as a step of a small problem."""
        if not self._generators:
            self._generators.append(np.random.default_rng(_DEFAULT_SEED))
        return self._generators[0]


def space_of(value: Any, name: str, comm: Any, size: int | None = None) -> tuple[Array, Space]:
    """An input as an array, and the space of its entries, or of `size` such entries."""
    array = as_array(value, name)
    space = new_space(
        array, working_dtype(array, name), math.prod(array.shape) if size is None else size, comm
    )
    if space.total == 0:
        raise ValueError(f"{name} is empty")
    if comm is not None:
        single, ranks = space.sum_ranks(np.array([space.is_single, 1.0]))
        if 0 < single < ranks:
            raise TypeError(f"{name} must have the same precision on every rank of comm")
        if space.any_rank(space.is_complex):
            space = space.retyped(complex_=True)
    return array, space
