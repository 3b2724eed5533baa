"""Where the function may be called, and where a step may end: the bounds and the objective together."""

import math

from .._vectors.arrays import Array
from .box import Box
from .objective import Objective
from .point import Point


class FeasibleSet:
    """A run with neither has none."""

    def __init__(self, box: Box | None, objective: Objective | None) -> None:
        self.box, self.objective = box, objective
        self.keeps_totals = False  # a map's totals, which would change if a bound bent a step
        self._trusted: Array = None  # the end of a Picard step, which needs no leave from the objective

    def excludes(self, x: Array) -> bool:
        """Whether the function must not see x."""
        if self.box and not self.box.holds(x):
            return True
        return bool(self.objective and x is not self._trusted and not math.isfinite(self.objective.level(x)))

    def place(self, point: Point, x: Array) -> Array | None:
        """Where a step from the point to x ends within the bounds, or None if the objective refuses it."""
        box, is_picard = self.box, x is point.image
        if box and not box.holds(x):
            is_cut = self.keeps_totals and box.holds(picard := point.x - point.f)
            x = box.shorten(picard, x) if is_cut else box.land(point.x, x)
        elif is_picard and self.objective:
            self._trusted = x
            self.objective.note_picard_step(point.level, self.objective.level(x))
        return x if is_picard or not self.objective or self.objective.admits(point.level, x) else None
