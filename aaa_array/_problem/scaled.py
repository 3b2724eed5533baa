"""The scaled residual R F(x), through which every trial point passes, and the best point so far."""

import math
from collections.abc import Callable

from .._vectors.arrays import Array
from .._vectors.maps import Diagonal, Map, Scaling, compose, is_identity
from .point import Point
from .system import System


class ScaledProblem:
    """Steps work on R J D, with R the map `rows` and D the map `columns`. Both start as I.

    A point's merit is |R F|. `typical` is the length of D^-1 x, where x is too short to be a guide to it.
    """

    def __init__(self, system: System, start: Point) -> None:
        self.system, self.space, self.start, self.best = system, system.space, start, start
        self.feasible, self.box, self.objective = system.feasible, system.box, system.objective
        self.is_map, self.has_derivative, self._counts = system.is_map, system.has_derivative, system.counts
        self.rows: Map = Scaling(self.space)
        self.columns: Map = self.rows
        self.rescalings = 0
        self.typical = min(self.space.norm(start.x), 1.0) or 1.0

    @property
    def spent(self) -> int:
        """Evaluations and products so far."""
        return self._counts.nfev + self._counts.njvp

    @property
    def forms_matrix(self) -> bool:
        return self.system.forms_matrix

    def rescale(self, rows: Array, columns: Array) -> None:
        space = self.space
        self.rows, self.columns = Diagonal(space, space.cast(rows)), Diagonal(space, space.cast(columns))
        self.typical, self.rescalings = math.sqrt(space.total), self.rescalings + 1

    def shrink_typical(self, factor: float) -> None:
        self.typical /= factor

    def right(self, preconditioner: Map, keeps_picard: bool = False) -> Map:
        """P in R J P. With an M, or to keep the Picard step, it is M R^-1, so that the spectrum stays."""
        if not isinstance(self.rows, Diagonal):
            return preconditioner
        if is_identity(preconditioner) and not keeps_picard:
            return self.columns
        return compose(preconditioner, Diagonal(self.space, 1 / self.rows.diagonal))

    def with_merit(self, point: Point) -> Point:
        """The point, with its merit under the present scales."""
        if not self.rescalings or point.norm == math.inf:
            return point
        return point._replace(merit=self.space.norm(self.rows.apply(point.f)))

    def length(self, v: Array) -> float:
        """|D^-1 v|."""
        return self.space.norm(v / self.columns.diagonal if isinstance(self.columns, Diagonal) else v)

    def size(self, point: Point) -> float:
        return max(self.length(point.x), self.typical)

    def keep_totals(self, flag: bool) -> None:
        """Whether a step that meets a bound is to keep the linear totals that a map keeps."""
        if self.feasible:
            self.feasible.keeps_totals = flag

    def evaluate(self, x: Array, measure: Callable[[Array], float] | None = None) -> Point:
        point = self.system.evaluate(x, measure)
        point = self.with_merit(point) if self.rescalings else point
        if point.norm < self.best.norm:
            self.best = point
        return point

    def evaluate_as_best(self, x: Array) -> Point:
        """For a point that differs from the best only by a null vector."""
        self.best = self.start
        return self.evaluate(x)

    def trial(self, point: Point, x: Array) -> Point:
        """The end of a step from the point to x. One that is not feasible is not finite."""
        placed = self.feasible.place(point, x) if self.feasible else x
        if placed is None:
            return Point(x, self.space.xp.full_like(x, math.nan), math.inf, math.inf)
        return self.evaluate(placed)
