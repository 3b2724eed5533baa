"""The one way from a method to F. It limits and places steps, sizes differences and keeps the best point."""

import math
from collections.abc import Callable

import numpy as np

from .._vectors.arrays import Array
from .._vectors.maps import Diagonal, Map, Scaling, compose, is_identity
from .point import Point
from .system import System

# A step may be this many times as long as x, or as the step before it. 4 to 30 give like counts.
REACH = 10.0
# F counts as straight over a distance where it departs from a line by less than this share of its change.
STRAIGHT = 0.1
# A difference is good enough at this relative error, which leaves a linear solve three digits.
CLEAN = STRAIGHT**3
# A difference that is out of range is tried again at this multiple of its width, or this fraction.
RESIZE = 1e4
# Enough of those tries to cross 16 decades, beyond which the difference would be lost in rounding.
RESIZES = 4
# No wider difference is sought once the error is eps to this power: a few times `tight`.
_PRECISE = 0.7
DIGIT = 10.0
# A difference that an objective refuses is this many times narrower, which leaves it four digits.
_THIN = 1e3


class Gate:
    """Steps work on R J D, with R the map `rows` and D the map `columns`. Both start as I.

    `precision` is the relative error in F: that of the dtype, until noise has been measured.
    """

    def __init__(self, system: System, start: Point) -> None:
        self.system, self.space, self.best = system, system.space, start
        self.fence, self.box, self.objective = system.fence, system.equations.box, system.objective
        self.rows: Map = Scaling(self.space)
        self.columns: Map = self.rows
        self.precision = self.space.eps
        self._narrowing = 1.0  # of differences, where F is strongly curved
        self.rescalings = 0
        self.gained_at = 0  # the work spent when the merit last gained a digit, or was rescaled
        self._mark = start.merit
        self._typical = min(self.space.norm(start.x), 1.0) or 1.0  # a shorter x is no guide to its scale

    @property
    def spent(self) -> int:
        """Evaluations and products so far."""
        return self.system.counts.nfev + self.system.counts.njvp

    # Scales

    def rescale(self, rows: Array, columns: Array) -> None:
        space = self.space
        self.rows, self.columns = Diagonal(space, space.cast(rows)), Diagonal(space, space.cast(columns))
        self._typical, self._narrowing, self._mark = math.sqrt(space.total), 1.0, math.inf
        self.rescalings += 1

    def right(self, preconditioner: Map, keeps_plain: bool = False) -> Map:
        """P in R J P. With an M, or to keep the plain step, it is M R^-1, so that the spectrum stays."""
        if not isinstance(self.rows, Diagonal):
            return preconditioner
        if is_identity(preconditioner) and not keeps_plain:
            return self.columns
        return compose(preconditioner, Diagonal(self.space, 1 / self.rows.diagonal))

    def weigh(self, point: Point) -> Point:
        """The point with its merit under the present scales."""
        if is_identity(self.rows) or point.norm == math.inf:
            return point
        return point._replace(merit=self.space.norm(self.rows.apply(point.f)))

    def length(self, v: Array) -> float:
        """|D^-1 v|."""
        return self.space.norm(v / self.columns.diagonal if isinstance(self.columns, Diagonal) else v)

    def size(self, point: Point) -> float:
        return max(self.length(point.x), self._typical)

    # Trial points

    def keep_totals(self, flag: bool) -> None:
        """Whether a step that meets a bound is to keep the linear totals that a map keeps."""
        if self.fence:
            self.fence.keeps_totals = flag

    def evaluate(self, x: Array, measure: Callable[[Array], float] | None = None) -> Point:
        point = self.weigh(self.system.evaluate(x, measure))
        if point.norm < self.best.norm:
            self.best = point
        if point.merit < self._mark / DIGIT:
            self._mark, self.gained_at = point.merit, self.spent
        return point

    def go(self, point: Point, x: Array) -> Point:
        """A trial for a step from the point to x. One that is refused is not finite."""
        placed = self.fence.place(point, x) if self.fence else x
        if placed is None:
            return Point(x, self.space.xp.full_like(x, math.nan), math.inf, math.inf)
        return self.evaluate(placed)

    def advance(self, point: Point, step: Array, promise: float) -> tuple[Point, float]:
        """A trial at x + t step, and t. A linear model says that the step takes `promise` off the merit.

        t is 1 unless the step is out of reach. Then it grows only while half of the promise is kept.
        """
        t = max(REACH * self.size(point) / (self.length(step) or 1.0), self.precision**0.75)
        if t >= 1:
            return self.go(point, point.x + step), 1.0
        trial, growth = self.go(point, point.x + t * step), REACH
        while t < 1 and trial.merit <= point.merit - t * promise / 2:
            longer = min(t * growth, 1.0)
            further = self.go(point, point.x + longer * step)
            if not further.merit < trial.merit:
                break
            trial, t, growth = further, longer, growth * REACH
        return trial, t

    # Differences

    @property
    def relative_width(self) -> float:
        """The share of x at which a difference has like errors from noise and from curvature."""
        return math.sqrt(self.precision) * self._narrowing

    def width(self, point: Point) -> float:
        return self.relative_width * self.size(point)

    def typical_entry(self, point: Point) -> float:
        """Of D^-1 x."""
        return max(self.size(point) / math.sqrt(self.space.total), min(self._typical, 1.0))

    def is_resolved(self, change: Array, residual: Array) -> Array:
        """Whether a difference of F has kept a quarter of its digits."""
        return self.space.tight * residual < change

    def change(self, point: Point, shift: Array) -> Array:
        """F(x + shift) - F(x). What would cross a bound is taken backwards, in an evaluation of its own."""
        space, box, x = self.space, self.box, point.x + shift
        if box is None or box.holds(x):
            return (
                self._admitted_change(point, shift, x)
                if self.objective
                else self.system.residual(x) - point.f
            )
        turned, change = box.turned(point.x, shift), space.zeros()
        for sign, part in ((1, space.only(~turned, shift)), (-1, space.only(turned, -shift))):
            if space.peak(part):
                t = box.share(point.x, part)
                change += (self.system.residual(box.clip(point.x + t * part)) - point.f) * (sign / t)
        return change

    def _admitted_change(self, point: Point, shift: Array, x: Array) -> Array:
        """From a narrower difference if the domain is thin, as that of weights which must add up to 1."""
        assert self.objective is not None
        if math.isfinite(self.objective.level(x)):
            return self.system.residual(x) - point.f
        return (self.system.residual(point.x + shift / _THIN) - point.f) * _THIN

    def change_along(self, point: Point, v: Array, t: float, gain: float = 1.0) -> Array:
        """`gain` times the `change` for the shift t v, with one vector less."""
        space, x = self.space, self.space.shifted(point.x, t, v)
        if self.box and not self.box.holds(x):
            return gain * self.change(point, t * v)
        return space.difference(self.system.residual(x), point.f, gain)

    def with_room(self, point: Point, width: float) -> Point:
        """A point near this one, from which each difference of that width takes only one evaluation."""
        if self.box is None:
            return point
        x = self.box.inset(point.x, self.columns.apply(self.space.zeros() + width))
        if not self.space.anywhere(x != point.x):
            return point
        near = self.system.evaluate(x)
        return near if near.norm < math.inf else point

    def bend(self, point: Point, shift: Array) -> tuple[Array, Array]:
        """The change in F, and its departure from a line. The sides are unequal, lest any odd F pass."""
        change = self.change(point, shift)
        return change, change + 2 * self.change(point, -0.5 * shift)

    def random_shift(self, point: Point, rng: np.random.Generator) -> Array:
        signs = self.space.signs(rng)
        return self.columns.apply(signs * (self.width(point) / math.sqrt(self.space.total)))

    def probe(self, point: Point, direction: Array, measure: Callable[[Array], float]) -> tuple[Point, float]:
        """A point a short way along a unit direction, and that distance.

        It makes a secant pair, which need not be as short as a difference, and so stands clear of noise.
        """
        space, width = self.space, self.precision**0.25 * self.size(point)
        near = self._near(point, width * direction, measure)
        for _ in range(RESIZES):
            is_clear = self.is_resolved(abs(near.norm - point.norm), point.norm)  # this costs no read
            # At x = 0 only F can tell the scale of x.
            is_blind = abs(near.merit - point.merit) > point.merit / 2 and not space.peak(point.x)
            if is_blind or near.merit > RESIZE * point.merit:
                width /= RESIZE
                self._typical = self._typical / RESIZE if is_blind else self._typical
            elif is_clear or self.is_resolved(space.norm(near.f - point.f), point.norm):
                break
            else:
                width *= RESIZE
            near = self._near(point, width * direction, measure)
        return near, width

    def _near(self, point: Point, shift: Array, measure: Callable[[Array], float]) -> Point:
        x = point.x + shift
        return self.evaluate(self.box.land(point.x, x) if self.box else x, measure)

    def calibrate(self, point: Point, rng: np.random.Generator, is_precise: bool = False) -> None:
        """Find a width over which F is straight: in two evaluations, if the present one will do.

        Noise is outgrown by a wider difference, and curvature is escaped by a narrower one. With
        `is_precise`, it goes on widening for as long as that makes differences more accurate.
        """
        space, shift = self.space, self.random_shift(point, rng)
        usual = math.sqrt(self.precision / space.eps) * self._narrowing  # the width, over that for a clean F
        chosen, least, factor, resize = 1.0, math.inf, 1.0, 0.0
        for _ in range(2 * RESIZES):
            change, bend = map(space.norm, map(self.rows.apply, self.bend(point, factor * shift)))
            error = bend / change if 0 < change < math.inf else math.inf
            if error > least / 2 or (factor == 1 and change == math.inf):
                break
            if error < STRAIGHT:
                chosen, least = factor, error
            is_curved = error > CLEAN and change > point.merit / STRAIGHT
            resize = resize or RESIZE ** (-0.5 if is_curved else 0.5)
            factor *= resize
            is_in_range = space.eps < (usual * factor) ** 2 < 1 / space.eps
            if error < (space.eps**_PRECISE if is_precise and resize > 1 else CLEAN) or not is_in_range:
                break
        self.precision, self._narrowing = space.eps * max(usual * chosen, 1.0) ** 2, min(usual * chosen, 1.0)
