"""One run: methods report their moves here, and it counts them, stops them and assigns the status."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NoReturn

import numpy as np

from .._problem.system import OutOfEvaluations, Point, System
from .._vectors.arrays import Array
from .._vectors.maps import Map, Scaling
from .progress import Progress
from .result import Iterate, Result, Status
from .tolerance import Tolerance, is_at_floor

# Moves without this much gain on the best residual count towards stagnation.
_LEAST_GAIN = 0.999

_ENDINGS = {
    "converged": (Status.CONVERGED, "The residual meets the tolerance."),
    "at root": (Status.CONVERGED, "The start was a root already: the residual is at the level of rounding."),
    "maxiter": (Status.OUT_OF_BUDGET, "maxiter was reached. Raise it, resume from x, or pass M."),
    "maxfev": (Status.OUT_OF_BUDGET, "maxfev was reached. Raise it, resume from x, or pass M."),
    "stalled": (
        Status.STAGNATED,
        "The residual stopped falling. There may be no solution near x, or the Jacobian may be singular or "
        "badly conditioned. Try another x0, a preconditioner M or more memory, and check any derivatives.",
    ),
    "precision": (
        Status.STAGNATED,
        "The tolerance is below what the precision allows: the residual is at the level of rounding errors. "
        "Raise rtol or atol, rescale the equations, or use a higher precision.",
    ),
    "diverged": (
        Status.DIVERGED,
        "The residual grew without bound or stopped being finite. Use the default method with its "
        "safeguard, try a closer x0, and check M and any derivatives for NaN and inf.",
    ),
    "runaway": (
        Status.DIVERGED,
        "The residual vanishes while x runs away, so there is no root in that direction. Try another x0.",
    ),
    "not finite": (
        Status.NOT_FINITE,
        "The start or its residual is not finite. Look for NaN and inf, and check that x0 is in the domain.",
    ),
    "callback": (Status.STOPPED, "The callback raised StopIteration. Pass x as x0 to go on."),
    "interrupted": (Status.STOPPED, "The run was interrupted. Pass x as x0 to go on."),
}


@dataclass(frozen=True)
class Controls:
    """The checked options that govern a run, whatever its method."""

    rtol: float | None
    atol: float | None
    maxiter: int
    callback: Callable[[Iterate], object] | None
    progress: bool
    rng: np.random.Generator


class _Finished(Exception):
    """Unwinds a method. It holds a key of _ENDINGS."""


class Run:
    """A method is a function that calls `move` until that ends it, or returns when it can do no more."""

    def __init__(
        self, system: System, start: Point, controls: Controls, reference: float | None = None
    ) -> None:
        self.system, self.space, self.controls, self.rng = system, system.space, controls, controls.rng
        self.start = self.point = start
        self.tolerance = Tolerance(system, start, controls.rtol, controls.atol, reference)
        self.history, self.steps = [start.norm], Counter[str]()
        self.model: Map = Scaling(self.space)  # of J^-1; methods keep it current
        self.patience = math.inf  # idle moves that mean stagnation, for methods with no test of their own
        self.unsaved: Callable[[], Array] | None = None  # a better x than any evaluated, if there is one
        self._record, self._idle, self._probed = start.norm, 0, math.inf
        self._progress: Progress | None = None

    @property
    def nit(self) -> int:
        return len(self.history) - 1

    @property
    def best(self) -> Point:
        assert self.system.best is not None
        return self.system.best

    def finish(self, ending: str) -> NoReturn:
        raise _Finished(ending)

    def count(self, kind: str, norm: float, x: Array | None) -> bool:
        """Record an iteration, and show it. Returns whether the callback asked to stop."""
        self.history.append(norm)
        self.steps[kind] += 1
        if self._progress:
            self._progress.show(self.nit, norm)
        if self.controls.callback is None:
            return False
        stop = False
        try:
            shown = self.system.to_user(self.space.copy(x))
            self.system.call(self.controls.callback, Iterate(shown, self.nit, norm))
        except StopIteration:
            stop = True
        return self.space.any_rank(stop)

    def move(self, point: Point, kind: str) -> None:
        """Make an evaluated point the current one, and end the run if it is time."""
        if point.norm == math.inf:
            self.finish("diverged")
        previous, self.point = self.point, point
        stop = self.count(kind, point.norm, point.x)
        if self.tolerance.accepts(point, previous):
            self.finish("converged")
        if stop:
            self.finish("callback")
        if self.nit >= self.controls.maxiter:
            self.finish("maxiter")
        if point.norm > self.start.norm / self.space.eps**3:
            self.finish("diverged")
        if self.tolerance.must_settle and point.norm < self.space.tiny / self.space.eps < self.tolerance.norm:
            self.finish("runaway")  # or underflow would soon make F exactly 0
        self._idle += 1
        if point.norm < _LEAST_GAIN * self._record:
            self._record, self._idle = point.norm, 0
        elif self._idle > self.patience:
            self.finish("diverged" if point.norm > self.start.norm / self.space.eps**0.5 else "stalled")
        elif self._idle % 8 == 2:
            step = self.space.norm(point.x - previous.x)
            if step <= math.sqrt(self.space.eps) * self.space.norm(point.x):
                self.stop_if_at_floor()

    def stop_if_at_floor(self) -> None:
        """End the run if the best residual is rounding noise. Methods ask before they try harder."""
        best = self.best
        if best.norm < self._probed / 2:
            self._probed = best.norm
            if is_at_floor(self.system, best, self.rng):
                self.finish("precision")

    def execute(self, method: Callable[["Run"], None], export: Callable[[Map], Any]) -> Result:
        """Run the method to its end. An interrupt goes on its way with the result so far attached."""
        try:
            return self._result(self._ending(method), export)
        except KeyboardInterrupt as interrupt:
            try:
                if self.unsaved and self.space.comm is None:
                    self.system.evaluate(self.unsaved())
            except (Exception, KeyboardInterrupt):  # what was evaluated before still stands
                pass
            interrupt.result = self._result("interrupted", export)  # type: ignore[attr-defined]
            interrupt.add_note("aaa_array: the best point so far is in this exception's .result")
            raise
        finally:
            self.unsaved = None
            if self._progress:
                self._progress.close()

    def _ending(self, method: Callable[["Run"], None]) -> str:
        start, space = self.start, self.space
        length = space.norm(start.x)
        if start.norm == math.inf or length == math.inf:
            return "not finite"
        if self.tolerance.accepts(start):
            return "converged"
        if self.controls.progress and space.offset == 0 and space.size:
            target = max(self.tolerance.norm, space.eps * start.norm, math.ulp(0.0))
            self._progress = Progress(start.norm, target)
        try:
            if self.tolerance.must_settle and start.norm <= math.sqrt(space.eps) * length:
                self.stop_if_at_floor()
            if self.controls.maxiter == 0:
                return "maxiter"
            method(self)
            self.stop_if_at_floor()
        except _Finished as finished:
            return str(finished)
        except OutOfEvaluations:
            return "maxfev"
        return "stalled"

    def _result(self, ending: str, export: Callable[[Map], Any]) -> Result:
        point = self.point if ending == "converged" else self.best
        if ending in ("stalled", "precision"):
            if self.tolerance.accepts_last(point, ending == "precision"):
                ending = "converged" if point.norm <= self.tolerance.norm else "at root"
        elif ending not in ("not finite", "interrupted") and self.tolerance.accepts(point):
            ending = "converged"
        status, message = _ENDINGS[ending]
        system = self.system
        return Result(
            x=system.to_user(point.x),
            success=status is Status.CONVERGED,
            status=status,
            message=message,
            fun=system.to_user(point.f),
            residual_norm=point.norm,
            history=np.array(self.history),
            steps=dict(self.steps),
            nit=self.nit,
            inverse_jacobian=export(system.outward(self.model)),
            **asdict(system.counts),
        )
