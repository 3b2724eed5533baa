"""What a stage has gained for its evaluations: within one turn, and over its turns."""

import math
from collections import deque

from ..._problem.gate import Gate
from ..._problem.objective import Objective
from ..._problem.point import Point
from .stage import Move
from .table import STUCK, Origin, Row

# A turn is stuck unless it cuts the merit to this share within its patience.
_GAIN = 0.8
# No gain at all is priced as this many digits, so that a cheap failure is tried again before a dear one.
_LEAST_DIGITS = 0.01


class Turn:
    """The best point of one turn, and the marks by which the turn is judged."""

    def __init__(self, row: Row, origin: Point, spent: int, objective: Objective | None) -> None:
        self.row, self.first_merit, self.best, self.is_stuck = row, origin.merit, origin, False
        self.is_lost, self._objective, self._first_level = False, objective, origin.level
        self._marks = deque([(spent, origin.merit)], row.patience + 1)

    def add(self, move: Move | None, spent: int) -> None:
        marks, self.is_lost = self._marks, bool(move and move.is_lost)
        has_descended = move is not None and self._has_fallen(self.best.level, move.point)
        if move and move.is_escape:
            marks.clear()
        if move and (move.is_escape or move.is_lost or has_descended or move.point.merit < self.best.merit):
            self.best = move.point
        least = min(self.best.merit, marks[-1][1]) if self._objective and marks else self.best.merit
        if move is None:
            marks.append((spent, least))
            self.is_stuck = self.best.merit > _GAIN * self.first_merit
        elif not move.holds:
            marks.append((spent, least))
            is_idle = len(marks) > self.row.patience and marks[-1][1] > _GAIN * marks[0][1]
            self.is_stuck = is_idle and not has_descended

    def _has_fallen(self, level: float, point: Point) -> bool:
        """A lower objective is a gain, whatever the residual does."""
        return self._objective is not None and self._objective.has_fallen(level, point.level)

    @property
    def is_barren(self) -> bool:
        is_flat = self.first_merit >= self.best.merit > (1 - _LEAST_DIGITS) * self.first_merit
        return self.is_stuck or (is_flat and not self._has_fallen(self._first_level, self.best))

    @property
    def price(self) -> float:
        marks = self._marks
        (began, before), (now, after) = marks[int(max(len(marks) - 1 - self.row.window, 0))], marks[-1]
        return (now - began) / (math.log10(before / after) + _LEAST_DIGITS) if after else 0.0

    def costs_over(self, price: float) -> bool:
        return len(self._marks) > self.row.window and self.price > price


class Account:
    """What the turns of one row have cost. A row that does not start from the best point gets one turn."""

    def __init__(self, row: Row) -> None:
        self.row, self.turns = row, 0
        self.price, self._cost, self._ended = row.guess, 1, 0
        self._stuck_at = math.inf  # the merit at which it last gave up

    def bid(self, gate: Gate, merit: float) -> float:
        """A poor price is forgiven as others spend more, and a failure once they have halved the merit."""
        row = self.row
        if merit > self._stuck_at / 2 or (self.turns and row.origin is not Origin.BEST):
            return math.inf
        if row.origin is Origin.START:  # it has to win again the digits that others have won
            return row.guess + gate.gained_at
        if not self.turns:
            return row.guess if gate.spent >= row.wait else max(row.guess, STUCK)
        return max(row.guess, self.price / (1 + (gate.spent - self._ended) / (self.turns * self._cost)))

    def settle(self, price: float, began: int, ended: int, stuck_at: float) -> None:
        self.turns += 1
        self.price, self._cost, self._ended, self._stuck_at = price, max(ended - began, 1), ended, stuck_at
