"""A step of iterative refinement: updates until the recurrence meets a tolerance, then the true residual."""

import math

from ..._driver.ending import Ending
from ..._driver.method import Move, Shortfall, Updates
from ..._driver.run import Task
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.point import Point
from ..._termination.subject import Secant
from .variants import KrylovSolve
from .watch import PreconditionerTest, StagnationTest

# The numbers that are read between two looks for Ctrl-C: some hundredths of a second.
_CALL_WORK = 1e8
# By default, x is also formed at this multiple of the tolerance. Its change since shows the error.
_CHECKPOINT = 10.0


class Refinement:
    """From `origin`, in at most `left` updates. `trial` is the last point evaluated."""

    def __init__(
        self,
        task: Task,
        solve: KrylovSolve,
        preconditioner: Preconditioner,
        origin: Point,
        tolerance: float,
        left: int,
        guarded: bool,
    ) -> None:
        self.problem, self.solve, self.origin, self.trial = task.problem, solve, origin, origin
        self.ending: Ending | None = None
        self._target, self._tolerance, self._left, self._guarded = task.target, tolerance, left, guarded
        self._is_shown = task.controls.callback is not None or not guarded
        self._most = 1 if self._is_shown else max(int(_CALL_WORK / solve.update_work), 1)
        goal = max(tolerance, self.problem.space.eps * solve.progress)
        self._stagnation = StagnationTest(origin.merit)
        self._m_test = PreconditionerTest(preconditioner, solve, goal, self.problem.spent)
        self._checkpoint = origin.x, origin.merit  # x, and its residual by the recurrence
        self._needs_checkpoint = self._is_default = task.is_default
        self._is_evaluated, self._updates = False, 0
        self._last: list[float] | None = None  # the residuals of updates that have yet to be judged

    def pending(self) -> Move | None:
        return None if self._is_evaluated else self._evaluate()

    def close(self) -> int:
        """Returns the number of updates."""
        self.solve.close()
        return self._updates

    def step(self, shortfall: Shortfall) -> Updates | Move | None:
        """None once it is over."""
        if self._is_evaluated and not self._goes_on(shortfall):
            return None
        solve = self.solve
        while True:
            if self._last is not None:
                self.ending, self._last = self._ending(self._last, shortfall), None
            if self.ending or solve.has_ended(self._tolerance):
                return self._evaluate()
            if self._needs_checkpoint and solve.has_ended(_CHECKPOINT * self._tolerance):
                step, norm = solve.step()
                self._checkpoint, self._needs_checkpoint = (self.origin.x + step, norm), False
            if (updates := self._update()).norms:
                return updates

    def _update(self) -> Updates:
        solve, x = self.solve, None
        due = math.ceil(min(self._stagnation.due, max(self._m_test.due(self.problem.spent), 1)))
        aim = self._tolerance * (_CHECKPOINT if self._needs_checkpoint else 1.0)
        self._last = norms = solve.update(min(self._most, self._left - self._updates, due), aim)
        if self._is_shown and norms:
            step, norms[0] = solve.step(self._guarded)
            x = self.origin.x + step
        self._updates += len(norms)
        unscaled = self.origin.norm / self.origin.merit
        return Updates([unscaled * norm for norm in norms], x, solve.products)

    def _ending(self, norms: list[float], shortfall: Shortfall) -> Ending | None:
        if not self.solve.is_finite:
            return Ending.DIVERGED
        if self._m_test.has_failed(self.problem.spent):
            return Ending.STALLED
        return Ending.STALLED if self._stagnation.has_stagnated(norms, shortfall.has_acceptable) else None

    def _evaluate(self) -> Move:
        (step, predicted), (x, before) = self.solve.step(), self._checkpoint
        self.trial, self._is_evaluated = self.problem.evaluate(self.origin.x + step), True
        self._checkpoint, trial = (self.trial.x, predicted), self.trial
        if not (predicted < before and self._is_default):
            return Move(trial, None)
        return Move(trial, None, Secant(trial.x - x, trial.merit / (before - predicted), before))

    def _goes_on(self, shortfall: Shortfall) -> bool:
        """If only some equation or the error falls short, the same solve goes on, and loses nothing."""
        solve, trial = self.solve, self.trial
        is_true = trial.norm <= self._target and trial.merit <= self._tolerance
        if self.ending or solve.has_changed or solve.is_exhausted or shortfall.is_hidden or not is_true:
            return False
        self._tolerance = min(trial.merit, self._checkpoint[1]) / (2 * shortfall.excess)
        self._needs_checkpoint = self._is_evaluated = False
        return self._tolerance > 0
