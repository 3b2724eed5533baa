"""One solver on one problem: work counted outside it, and the answer judged by its true residual."""

import contextlib
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .peers import RTOL, Solver
from .problems import Case

BUDGET = 4000  # evaluations or products
DEADLINE = 20.0  # seconds
SLACK = 10  # on the true residual of a linear solver, whose own test may be a preconditioned one
_REPEAT_FOR = 0.3  # quick runs are repeated for this many seconds, and the best time kept
_TRACED_CALLS = 100  # every solver's memory is full by then


class Outcome(NamedTuple):
    solved: bool
    work: int
    seconds: float
    vectors: float = 0.0


class _Stop(BaseException):
    """Ends a run from inside its function."""


Attempt = Callable[[Solver, Case, int], Outcome]


class _Meter:
    def __init__(self, function: Solver, budget: int, tolerance: float | None = None) -> None:
        self.function, self.budget, self.tolerance = function, budget, tolerance
        self.calls, self.reached, self.began = 0, False, time.perf_counter()

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        value = self.function(x)
        self.reached = self.tolerance is not None and bool(np.linalg.norm(value) <= self.tolerance)
        self.last = x.copy() if self.reached else None
        if self.reached or self.calls >= self.budget or self.seconds > DEADLINE:
            raise _Stop
        return value

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began


def linear(solver: Solver, case: Case, budget: int) -> Outcome:
    b, meter = case.vector, _Meter(case.function, budget)
    try:
        x = solver(LinearOperator((b.size,) * 2, meter, dtype=b.dtype), b, case.preconditioner)
    except (_Stop, ValueError):
        return Outcome(False, meter.calls, meter.seconds)
    seconds = meter.seconds
    return Outcome(
        bool(np.linalg.norm(case.function(x) - b) <= SLACK * RTOL * np.linalg.norm(b)), meter.calls, seconds
    )


def nonlinear(solver: Solver, case: Case, budget: int) -> Outcome:
    """The run ends at the first evaluation that meets the tolerance, whichever solver asked for it."""
    tolerance = RTOL * float(np.linalg.norm(case.function(case.vector)))
    meter = _Meter(case.function, budget, tolerance)
    with contextlib.suppress(_Stop, ArithmeticError, ValueError):
        solver(meter, case.vector.copy(), case.preconditioner, tolerance)
    seconds = meter.seconds
    return Outcome(meter.reached and bool(case.is_right(meter.last)), meter.calls, seconds)


def measure(attempt: Attempt, solver: Solver, case: Case, trace: bool = True) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        time.sleep(0.15)  # the BLAS threads of the solver before stop spinning
        runs = [attempt(solver, case, BUDGET)]
        while sum(run.seconds for run in runs) < _REPEAT_FOR and len(runs) < 7:
            runs.append(attempt(solver, case, BUDGET))
        outcome = min(runs, key=lambda run: run.seconds)
        if not (trace and outcome.solved):
            return outcome
        tracemalloc.start()
        attempt(solver, case, _TRACED_CALLS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return outcome._replace(vectors=peak / case.vector.nbytes)
