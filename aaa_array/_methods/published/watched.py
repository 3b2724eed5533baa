"""The test for stagnation and divergence, for methods that have no fallback."""

from ..._driver.ending import Ending
from ..._driver.method import Method, Move, Shortfall, Stalled, Step
from ..._problem.point import Point
from ..._problem.scaled import ScaledProblem

# Moves without this much gain on the best residual are idle.
_LEAST_GAIN = 0.999
# Idle moves between two looks at whether the residual is rounding noise.
_IDLE_REVIEW = 8
# A residual that has grown by 1 / eps to this power is about to overflow in single precision.
_BLOW_UP = 3


class Watched(Method):
    """It has stagnated after `patience` idle moves."""

    def __init__(self, problem: ScaledProblem, patience: int) -> None:
        self.problem, self._patience = problem, patience
        self._last, self._record, self._idle = problem.start, problem.start.norm, 0
        self._due: Step | None = None

    def move(self) -> Move | None:
        """The method's own step, or None if it can make no more."""
        raise NotImplementedError

    def step(self, shortfall: Shortfall) -> Step:
        if due := self._due:
            self._due = None
            return due
        if (move := self.move()) is None:
            return Ending.STALLED
        self._due, self._last = self._watch(move.point), move.point
        return move

    def _watch(self, point: Point) -> Step | None:
        space, growth = self.problem.space, point.norm / self.problem.start.norm
        self._idle += 1
        if point.norm < _LEAST_GAIN * self._record:
            self._record, self._idle = point.norm, 0
        elif growth > space.eps ** -(0.5 if self._idle > self._patience else _BLOW_UP):
            return Ending.DIVERGED
        elif self._idle > self._patience:
            return Ending.STALLED
        elif self._idle % _IDLE_REVIEW == 2:
            is_still = space.norm(point.x - self._last.x) <= space.sqrt_eps * space.norm(point.x)
            return Stalled(self.problem.best) if is_still else None
        return None
