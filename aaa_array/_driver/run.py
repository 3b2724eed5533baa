"""The one loop: it calls a method's steps, counts them, has them tested and builds the result."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._factors.handed_on import is_too_deep
from .._preconditioners.preconditioner import Preconditioner
from .._problem.differences import Differences
from .._problem.point import Point
from .._problem.scaled import ScaledProblem
from .._problem.system import LinearSystem, OutOfEvaluations, System
from .._vectors.arrays import Array
from .._vectors.maps import Map, Scaling
from .ending import Ending, is_out_of_memory
from .log import Log, Note, unheard
from .messages import explain
from .method import Method, Move, Stalled, Step, Updates
from .monitor import Monitor, Outcome, Tolerances
from .progress import Progress
from .result import Iterate, Result, Status

_BEST_NOTE = "aaa_array: the best point so far is in this exception's .result"
_RAISED_NOTE = (
    "aaa_array: the function raised this at a trial point, and the best point so far is in its .result. "
    "Outside the function's domain, return NaN, and the step is shortened; or pass bounds."
)


class Controls(NamedTuple):
    """The checked options that govern a run, whatever its method."""

    tolerances: Tolerances
    maxiter: int
    callback: Callable[[Iterate], object] | None
    progress: bool
    verbose: bool
    rng: Callable[[], np.random.Generator]  # most runs never draw


class Task(NamedTuple):
    """What a method is made for. `target` and `bounds` are the `Monitor`'s."""

    problem: ScaledProblem
    differences: Differences
    controls: Controls
    target: float
    bounds: Array
    is_default: bool  # no tolerance was given
    note: Note  # is told of each change of method or M


# It gives the M that the method uses too. Making either may take evaluations.
MethodMaker = Callable[[Task], tuple[Method, Preconditioner]]


class Run:
    def __init__(self, system: System, start: Point, controls: Controls) -> None:
        self.system, self.space, self.controls = system, system.space, controls
        self.problem = ScaledProblem(system, start)
        self.differences = Differences(self.problem)
        self.monitor = Monitor(self.differences, controls.tolerances)
        self.history, self.steps = [start.norm], Counter[str]()
        self._method: Method | None = None
        self._preconditioner: Preconditioner | None = None
        self._progress: Progress | None = None
        self._log: Log | None = None
        if controls.verbose:
            self._log = Log(system.counts, start.norm, isinstance(system, LinearSystem), controls.progress)

    def execute(self, make: MethodMaker, export: Callable[[Map], Any]) -> Result:
        """An interrupt, a lack of memory or the function's error goes on with the result so far attached."""
        try:
            return self._result(self._outcome(make), export)
        except BaseException as error:
            if ending := self._ending_by(error):
                # It may take no attributes, or memory may still be short.
                with contextlib.suppress(Exception):
                    error.result = self._result_so_far(ending, export)  # type: ignore[attr-defined]
                    error.add_note(_RAISED_NOTE if ending is Ending.RAISED else _BEST_NOTE)
            raise
        finally:
            self.system.raised = None  # its traceback leads back here
            if self._progress:
                self._progress.close()

    def _ending_by(self, error: BaseException) -> Ending | None:
        if isinstance(error, KeyboardInterrupt):
            return Ending.INTERRUPTED
        if is_out_of_memory(error):
            return Ending.OUT_OF_MEMORY
        return Ending.RAISED if error is self.system.raised else None

    def _result_so_far(self, ending: Ending, export: Callable[[Map], Any]) -> Result:
        if self._method and self.space.comm is None and ending is not Ending.RAISED:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # what was evaluated before still stands
                self._method.pending()
        if ending is Ending.OUT_OF_MEMORY:  # the result must not hold what a second try needs
            self._method = self._preconditioner = None
        return self._result(Outcome(ending), export)

    def _outcome(self, make: MethodMaker) -> Outcome:
        start = self.problem.start
        if start.norm == math.inf or self.space.norm(start.x) == math.inf:
            return Outcome(Ending.NOT_FINITE)
        try:
            outcome = self.monitor.at_start() or self._iterate(make)
        except OutOfEvaluations:
            outcome = Outcome(Ending.MAXFEV)
        if outcome.ending in (Ending.STALLED, Ending.MAXITER, Ending.MAXFEV, Ending.CALLBACK):
            with contextlib.suppress(OutOfEvaluations):
                outcome = self._last_look(outcome.ending) or outcome
        return outcome

    def _iterate(self, make: MethodMaker) -> Outcome:
        monitor, space, start = self.monitor, self.space, self.problem.start
        if self.controls.progress and space.offset == 0 and space.size:
            self._progress = Progress(start.norm, max(monitor.target, space.eps * start.norm, math.ulp(0.0)))
        if self.controls.maxiter == 0:
            return Outcome(Ending.MAXITER)
        aims, note = (monitor.target, monitor.bounds, monitor.is_default), self._log and self._log.note
        task = Task(self.problem, self.differences, self.controls, *aims, note or unheard)
        method, self._preconditioner = self._method, _ = make(task)
        outcome = None
        while outcome is None:
            outcome = self._take(method.step(monitor.shortfall))
        if move := method.pending():
            outcome = self._take(move) or outcome
        method.close()
        return outcome

    def _take(self, step: Step) -> Outcome | None:
        if isinstance(step, Move):
            point, kind, secant = step
            if kind is None:
                self.history[-1] = point.norm if self.steps else self.history[-1]
                return self.monitor.after_move(point, secant)
            if point.norm == math.inf:
                return Outcome(Ending.DIVERGED)
            stop = self._count(kind, [point.norm], point.x)
            return self.monitor.after_move(point) or stop
        if isinstance(step, Updates):
            return self._count("tangent", step.norms, step.x, step.products)
        if isinstance(step, Stalled):
            return self.monitor.at_stall(*step)
        return Outcome(step)

    def _count(self, kind: str, norms: list[float], x: Array, products: int = 0) -> Outcome | None:
        """Record iterations, and show the last."""
        self.history += norms
        self.steps[kind] += len(norms)
        nit, callback = len(self.history) - 1, self.controls.callback
        if self._progress:
            self._progress.show(nit, norms[-1])
        if self._log:
            self._log.show(nit, norms, products)
        if callback is not None:
            stop = False
            try:
                self.system.call(callback, Iterate(self.system.to_user(self.space.copy(x)), nit, norms[-1]))
            except StopIteration:
                stop = True
            if self.space.any_rank(stop):
                return Outcome(Ending.CALLBACK)
        return Outcome(Ending.MAXITER) if nit >= self.controls.maxiter else None

    def _last_look(self, ending: Ending) -> Outcome | None:
        """The best point need not be one that the method moved to."""
        monitor, best, box = self.monitor, self.problem.best, self.problem.box
        if ending is not Ending.STALLED:
            return (
                monitor.after_move(best) if best.norm <= monitor.target and not monitor.is_default else None
            )
        if outcome := monitor.at_stall(best, is_final=True):
            return outcome
        if box and box.is_in_the_way(self.problem.start.x, best, self.differences.change):
            return Outcome(Ending.BLOCKED)
        return Outcome(Ending.UNSETTLED) if monitor.is_default and best.norm <= monitor.target else None

    def _result(self, outcome: Outcome, export: Callable[[Map], Any]) -> Result:
        system, method, given, ending = self.system, self._method, self._preconditioner, outcome.ending
        point, built = outcome.point or self.problem.best, given and given.built
        if given and is_too_deep(given.current):
            model = given.current
        else:
            model = method.inverse_jacobian() if method else Scaling(self.space)
        result = Result(
            x=system.to_user(point.x),
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=explain(ending, system, given, bool(method and method.is_derivative_wrong)),
            preconditioner=built.name if built else None,
            fun=system.to_user(point.f),
            residual_norm=point.norm,
            history=np.array(self.history),
            steps=dict(self.steps),
            nit=len(self.history) - 1,
            inverse_jacobian=export(system.outward(model)),
            **vars(system.counts),
        )
        if self._log:
            self._log.end(result)
        return result
