"""What the points of one run show of the error in x, at no cost in evaluations."""

from typing import NamedTuple

from .._problem.point import Point
from .._problem.scaled import ScaledProblem
from .._termination.accuracy import FEW, inverse_norm
from .._termination.subject import History, Secant, Single
from .._vectors.arrays import Array

# A point is marked whenever the merit has fallen by this factor.
DIGIT = 10.0


class _Mark(NamedTuple):
    x: Array  # None far from the end, where the room that it takes is worth more
    merit: float
    norm: float


class Trail:
    """The last point, and the last two that gained a digit. Unless `is_full`, it is only to see a runaway."""

    def __init__(self, problem: ScaledProblem, members: Single, is_full: bool) -> None:
        self._problem, self._members, self._is_full = problem, members, is_full
        self._previous, self._inverse_norm = problem.start if is_full else None, 0.0
        self.restart(problem.start)

    def restart(self, point: Point) -> None:
        """Merits under other scales do not compare."""
        self._marks, self._largest = [_Mark(point.x, point.merit, point.norm)], None

    def arrive(self, point: Point, secant: Secant | None, target: float, near: float) -> bool:
        """Returns whether the point has gained a digit. Below the residual `near`, the end is in sight."""
        members, last, is_scaled = self._members, self._marks[-1], self._problem.rescalings > 0
        if secant and point.norm and not is_scaled:
            self._inverse_norm = max(
                self._inverse_norm, members.peak(secant.step) * secant.ratio / point.norm
            )
        if not point.merit < last.merit / DIGIT:
            return False
        if self._is_full and members.n > FEW and last.x is not None and not is_scaled:
            found = inverse_norm(members, point.x - last.x, last.norm, point.norm, target)
            self._inverse_norm = max(self._inverse_norm, found)
        is_kept = is_scaled or point.norm <= DIGIT * near
        if is_kept and self._is_full and not secant:
            self._largest = members.space.xp.maximum(self._largest_sizes(), abs(point.x))
        self._marks = [last, _Mark(point.x if is_kept else None, point.merit, point.norm)]
        return True

    def leave(self, point: Point, near: float) -> None:
        is_kept = self._is_full and point.norm <= near
        self._previous, self._marks = (point, self._marks) if is_kept else (None, self._marks[-1:])

    def _largest_sizes(self) -> Array:
        return abs(self._problem.start.x) if self._largest is None else self._largest

    def history(self, point: Point, last: Secant | None) -> History:
        """With the last step, and the stretch over which the merit gained its last digit."""
        previous, mark = self._previous, self._marks[0 if self._marks[0].x is not None else -1]
        if last is None and previous is not None and previous.x is not point.x:
            change = point.f - previous.f
            size = self._members.safe_norm(self._problem.rows.apply(change))
            last = Secant(point.x - previous.x, point.merit / size, previous.norm, change) if size else None
        secants = [last] if last else []
        if mark.x is not None and point.merit < mark.merit / 2:
            secants.append(Secant(point.x - mark.x, point.merit / (mark.merit - point.merit), mark.norm))
        largest = self._largest_sizes() if self._is_full else None
        return History(tuple(secants), largest, least_error=self._inverse_norm * point.norm)
