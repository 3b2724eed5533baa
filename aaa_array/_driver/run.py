"""One run: methods report their moves here, and it counts them, stops them and assigns the status."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._factors.handed_on import is_too_deep
from .._preconditioners.preconditioner import Preconditioner
from .._problem.gate import Gate
from .._problem.point import Point
from .._problem.system import LinearSystem, OutOfEvaluations, System
from .._vectors.arrays import Array
from .._vectors.maps import Map, Scaling
from .examiner import Examiner, LinearExaminer
from .messages import explain
from .nonlinear_examiner import NonlinearExaminer
from .progress import Progress
from .result import Iterate, Result, Status
from .verdict import Ending, Evidence, verdict

# Moves without this much gain on the best residual are idle.
_LEAST_GAIN = 0.999
# Idle moves between two looks at whether the residual is rounding noise.
_IDLE_REVIEW = 8
# A residual that has grown by 1 / eps to this power is about to overflow in single precision.
_BLOW_UP = 3
_RAISED_NOTE = (
    "aaa_array: the function raised this at a trial point, and the best point so far is in its .result. "
    "Outside the function's domain, return NaN, and the step is shortened; or pass bounds."
)


@dataclass(frozen=True)
class Controls:
    """The checked options that govern a run, whatever its method."""

    rtol: float | None
    atol: float | None
    maxiter: int
    callback: Callable[[Iterate], object] | None
    progress: bool
    rng: np.random.Generator


class Finished(Exception):
    """Unwinds a method, with the point on which a success rests."""

    def __init__(self, ending: Ending, point: Point | None = None) -> None:
        self.ending, self.point = ending, point


class Run:
    """A method is a function that calls `move` until that ends it, or returns when it can do no more."""

    def __init__(self, system: System, start: Point, controls: Controls) -> None:
        self.system, self.space, self.controls, self.rng = system, system.space, controls, controls.rng
        self.start = self.point = start
        self.gate = gate = Gate(system, start)
        self.examiner: Examiner = (
            LinearExaminer(gate, system, controls.rtol, controls.atol)
            if isinstance(system, LinearSystem)
            else NonlinearExaminer(gate, start, controls.rtol, controls.atol)
        )
        self.history, self.steps = [start.norm], Counter[str]()
        self._model: Map = Scaling(self.space)
        self._unsaved: Callable[[], Array] | None = None
        self._record, self._idle = start.norm, 0
        self.is_derivative_wrong = False
        self.preconditioner: Preconditioner | None = None
        self._progress: Progress | None = None

    @property
    def nit(self) -> int:
        return len(self.history) - 1

    def use_model(self, model: Map) -> None:
        """Take the model of J^-1 to hand out, and let go of the one before."""
        self._model = model

    def blame_derivative(self) -> None:
        self.is_derivative_wrong = True

    def on_interrupt(self, unsaved: Callable[[], Array] | None) -> None:
        """Take a way to form a better x than any evaluated, or None."""
        self._unsaved = unsaved

    def finish(self, ending: Ending) -> NoReturn:
        raise Finished(ending)

    def count(self, kind: str, norms: list[float], x: Array | None) -> bool:
        """Record iterations, and show the last. Returns whether the callback asked to stop."""
        self.history += norms
        self.steps[kind] += len(norms)
        norm = norms[-1]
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

    def move(self, point: Point, kind: str, patience: float = math.inf) -> None:
        """Make an evaluated point the current one, and end the run if it is time.

        `patience` is the number of idle moves that mean stagnation, for a method with no test of its own.
        """
        if point.norm == math.inf:
            self.finish(Ending.DIVERGED)
        stop = self.count(kind, [point.norm], point.x)
        previous = self.point
        self.confirm(point)
        if stop:
            self.finish(Ending.CALLBACK)
        if self.nit >= self.controls.maxiter:
            self.finish(Ending.MAXITER)
        self._take_shortcut(point, is_final=False)
        if patience < math.inf:
            self._watch(point, previous, patience)

    def confirm(self, point: Point) -> None:
        """Take the evaluated residual of the last iteration, and end the run if it will do."""
        previous, self.point = self.point, point
        self.history[-1] = point.norm if self.nit else self.history[-1]
        self._decide(self.examiner.after_move(point, previous), point)

    def review(self, point: Point, is_final: bool = False) -> None:
        """End the run if a point that steps fail to improve will do, or is as good as F allows."""
        self._decide(self.examiner.at_rest(point, is_final), point)
        self._take_shortcut(point, is_final)

    def _decide(self, evidence: Evidence, point: Point) -> None:
        if ending := verdict(evidence, self.examiner.is_strict):
            raise Finished(ending, point)

    def _take_shortcut(self, point: Point, is_final: bool) -> None:
        found = self.examiner.shortcut(point, is_final)
        ending = found and verdict(found[0], self.examiner.is_strict)
        if found and ending and ending.status is Status.CONVERGED:
            raise Finished(ending, found[1])

    def _watch(self, point: Point, previous: Point, patience: float) -> None:
        space, growth = self.space, point.norm / self.start.norm
        self._idle += 1
        if point.norm < _LEAST_GAIN * self._record:
            self._record, self._idle = point.norm, 0
        elif growth > space.eps ** -(0.5 if self._idle > patience else _BLOW_UP):
            self.finish(Ending.DIVERGED)
        elif self._idle > patience:
            self.finish(Ending.STALLED)
        elif self._idle % _IDLE_REVIEW == 2:
            is_still = space.norm(point.x - previous.x) <= math.sqrt(space.eps) * space.norm(point.x)
            if is_still:
                self.review(self.gate.best)

    def execute(self, method: Callable[["Run"], None], export: Callable[[Map], Any]) -> Result:
        """Run the method to its end. An interrupt goes on its way with the result so far attached."""
        try:
            return self._result(*self._ending(method), export)
        except KeyboardInterrupt as interrupt:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # what was evaluated before still stands
                if self._unsaved and self.space.comm is None:
                    self.gate.evaluate(self._unsaved())
            interrupt.result = self._result(Ending.INTERRUPTED, None, export)  # type: ignore[attr-defined]
            interrupt.add_note("aaa_array: the best point so far is in this exception's .result")
            raise
        except Exception as error:
            if error is self.system.raised:
                with contextlib.suppress(AttributeError):  # some exceptions take no attributes
                    error.result = self._result(Ending.RAISED, None, export)  # type: ignore[attr-defined]
                    error.add_note(_RAISED_NOTE)
            raise
        finally:
            self._unsaved = None
            if self._progress:
                self._progress.close()

    def _ending(self, method: Callable[["Run"], None]) -> tuple[Ending, Point | None]:
        if self.start.norm == math.inf or self.space.norm(self.start.x) == math.inf:
            return Ending.NOT_FINITE, None
        ending, point = _outcome(lambda: self._go(method))
        if ending.status in (Status.CONVERGED, Status.DIVERGED):
            return ending, point
        # The best point need not be one that the method moved to.
        best = self.gate.best
        if ending is Ending.STALLED or (best.norm <= self.examiner.target and not self.examiner.is_strict):
            last, point = _outcome(lambda: self.review(best, is_final=True))
            ending = ending if last.status is Status.OUT_OF_BUDGET else last
        if ending is Ending.STALLED and self.gate.box and self.gate.box.is_in_the_way(self.start.x, best.x):
            ending = Ending.BLOCKED
        if ending is Ending.STALLED and best.norm <= self.examiner.target:
            ending = Ending.UNSETTLED
        return ending, point

    def _go(self, method: Callable[["Run"], None]) -> None:
        start, space, examiner = self.start, self.space, self.examiner
        self._decide(examiner.after_move(start, None), start)
        if self.controls.progress and space.offset == 0 and space.size:
            self._progress = Progress(start.norm, max(examiner.target, space.eps * start.norm, math.ulp(0.0)))
        may_be_root = examiner.is_strict and not isinstance(self.system, LinearSystem)
        if may_be_root and start.norm <= math.sqrt(space.eps) * space.norm(start.x):
            self.review(start)
        if self.controls.maxiter == 0:
            self.finish(Ending.MAXITER)
        method(self)

    def _result(self, ending: Ending, point: Point | None, export: Callable[[Map], Any]) -> Result:
        system, success = self.system, ending.status is Status.CONVERGED
        point = point if point and success else self.gate.best
        given, model = self.preconditioner, self._model
        built = given and given.built
        model = given.current if given and is_too_deep(given.current) else model
        return Result(
            x=system.to_user(point.x),
            success=success,
            status=ending.status,
            message=explain(ending, system, self.preconditioner, self.is_derivative_wrong),
            preconditioner=built.name if built else None,
            fun=system.to_user(point.f),
            residual_norm=point.norm,
            history=np.array(self.history),
            steps=dict(self.steps),
            nit=self.nit,
            inverse_jacobian=export(system.outward(model)),
            **vars(system.counts),
        )


def _outcome(action: Callable[[], None]) -> tuple[Ending, Point | None]:
    try:
        action()
    except Finished as finished:
        return finished.ending, finished.point
    except OutOfEvaluations:
        return Ending.MAXFEV, None
    return Ending.STALLED, None
