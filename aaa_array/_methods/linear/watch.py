"""Whether a linear solve has stagnated, or should move on to another M."""

from ..._preconditioners.preconditioner import Preconditioner
from .variants import KrylovSolve

# The residual has stagnated when the second half of the updates, at least this many, gained next to nothing.
_STALL_UPDATES, STALL_SHARE = 500, 0.998
# That is looked for after each this many updates.
_INTERVAL = 60
# With an acceptable point in hand, each interval must cut the residual to this share.
_IMPATIENT_SHARE = 0.1


class StagnationTest:
    """The least residual of one correction, noted at intervals. `due` counts the updates to the next note."""

    def __init__(self, norm: float) -> None:
        self.due, self._least, self._lows = _INTERVAL, norm, [norm]

    def has_stagnated(self, norms: list[float], is_impatient: bool) -> bool:
        self.due, self._least, lows = self.due - len(norms), min([self._least, *norms]), self._lows
        if self.due > 0:
            return False
        self.due = _INTERVAL
        lows.append(self._least)
        if is_impatient:
            return lows[-1] > _IMPATIENT_SHARE * lows[-2]
        notes = len(lows) - 1
        return notes * _INTERVAL >= 2 * _STALL_UPDATES and lows[-1] > STALL_SHARE * lows[notes // 2]


class PreconditionerTest:
    """Reports the progress of one correction to a named M, which may give way to another."""

    def __init__(self, preconditioner: Preconditioner, solve: KrylovSolve, goal: float, spent: int) -> None:
        self._preconditioner, self._solve, self._goal = preconditioner, solve, goal
        self._spent, self._norm = spent, solve.progress

    def due(self, spent: int) -> float:
        """The updates until the next report, given the products so far."""
        return (self._preconditioner.due - (spent - self._spent)) / self._solve.products

    def has_failed(self, spent: int) -> bool:
        if self.due(spent) > 0:
            return False
        products, before = spent - self._spent, self._norm
        self._spent, self._norm = spent, self._solve.progress
        left = self._goal / (self._solve.residual_norm or 1.0)
        return self._preconditioner.gives_way(products, self._norm / (before or 1.0), left)
