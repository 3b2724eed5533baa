"""Whether a linear solve has stalled, or should move on to another M."""

from ..._driver.run import Run
from ..._preconditioners.preconditioner import Preconditioner
from .pace import Course

# The residual has stalled when the second half of the updates, at least this many, gained next to nothing.
_STALL_UPDATES, STALL_SHARE = 500, 0.998
# Stalls are looked for after each this many updates.
_INTERVAL = 60


class Lows:
    """The least residual of one correction, noted at intervals."""

    def __init__(self, run: Run) -> None:
        self._run, self._last, self._lows = run, run.nit, [run.history[-1]]

    @property
    def due(self) -> int:
        """The updates until the next note."""
        return self._last + _INTERVAL - self._run.nit

    def have_stalled(self, is_impatient: bool) -> bool:
        if self.due:
            return False
        lows, self._last = self._lows, self._run.nit
        lows.append(min(lows[-1], *self._run.history[-_INTERVAL:]))
        if is_impatient:
            return lows[-1] > 0.1 * lows[-2]
        notes = len(lows) - 1
        return notes * _INTERVAL >= 2 * _STALL_UPDATES and lows[-1] > STALL_SHARE * lows[notes // 2]


class Probation:
    """Reports the progress of one correction to a named M, which may give way to another."""

    def __init__(self, run: Run, preconditioner: Preconditioner, course: Course, tolerance: float) -> None:
        self._gate, self._preconditioner, self._course = run.gate, preconditioner, course
        self._spent, self._norm = run.gate.spent, course.progress
        self._goal = max(tolerance, run.space.eps * self._norm)

    @property
    def due(self) -> float:
        """The updates until the next report."""
        return (self._preconditioner.due - (self._gate.spent - self._spent)) / self._course.products

    def has_failed(self) -> bool:
        if self.due > 0:
            return False
        spent, before = self._spent, self._norm
        self._spent, self._norm = self._gate.spent, self._course.progress
        left = self._goal / (self._course.solver.residual_norm or 1.0)
        return self._preconditioner.gives_way(self._spent - spent, self._norm / (before or 1.0), left)
