"""Whether a linear solve has stalled, or should move on to a stronger M."""

import math
from collections import deque

from ..._driver.run import Run
from ..._preconditioners.ladder import DIGITS

# The residual has stalled when the second half of the updates, at least this many, gained next to nothing.
_STALL_UPDATES, _STALL_SHARE = 500, 0.998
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
        return notes * _INTERVAL >= 2 * _STALL_UPDATES and lows[-1] > _STALL_SHARE * lows[notes // 2]


class Probation:
    """Whether M is so slow that to finish with it would cost more than all the work of a stronger one."""

    def __init__(self, run: Run, patience: float, tolerance: float) -> None:
        self._run, self._patience = run, patience
        self._goal = max(tolerance, run.space.eps * run.history[-1], math.ulp(0.0))
        self._marks = deque([(run.gate.spent, run.history[-1])], 3)

    def due(self, products: int) -> int:
        """The updates until the next look, if each makes that many products."""
        return max(math.ceil((self._marks[-1][0] + self._patience - self._run.gate.spent) / products), 1)

    def has_failed(self) -> bool:
        """By its rate over the last two looks, since a residual may rest on a plateau before it falls."""
        spent, now = self._run.gate.spent, self._run.history[-1]
        if spent < self._marks[-1][0] + self._patience or not now > self._goal:
            return False
        self._marks.append((spent, now))
        began, before = self._marks[0]
        left = (spent - began) * math.log(now / self._goal)
        return len(self._marks) == 3 and not left < DIGITS * self._patience * math.log(max(before / now, 1.0))
