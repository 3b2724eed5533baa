"""When the polyalgorithm scales its equations and unknowns. Each method returns whether it did."""

import math

from ..._driver.method import Shortfall
from ..._problem.point import Point
from ..._problem.scaling import BAD_SPREAD, is_uneven, own_scales, positive, spread, uneven_scales
from ..._vectors.arrays import Array
from ..._vectors.maps import is_identity
from .setting import Setting

# Stagnation leads to new scales again only once the merit has fallen by this factor.
_GAIN = 10.0
# Unknowns have spread if some have shrunk by this factor more than others.
_SPREADING = 100.0


class Equilibration:
    """`bounds` are the user's tolerances for each equation, if any, which then are the scales of the rows."""

    def __init__(self, setting: Setting, bounds: Array) -> None:
        self.problem, self.space, self._bounds = setting.problem, setting.problem.space, bounds
        self._differences, self._rng = setting.differences, setting.rng
        self._is_inspected = setting.problem.has_derivative
        self._stagnated_at = math.inf  # the merit when scales were last set, or refused, for want of progress
        self._scaled_at = 0.0  # when they were last set at all
        self._sizes: Array | float = 1.0  # of the unknowns, when they were last found to have spread

    def before_first_step(self, setting: Setting) -> bool:
        """In very uneven units, the first steps could fling the smallest unknowns out of all reach."""
        space, start = self.space, self.problem.start
        if not self._is_unscaled(setting):
            return False
        is_wild = any(is_uneven(space, abs(v), 2 * BAD_SPREAD) for v in (start.x, start.f))
        return is_wild and self.before_linear_solve(setting, start)

    def before_linear_solve(self, setting: Setting, point: Point) -> bool:
        """Look once for noise, which widens the differences, and for uneven rows."""
        if self._is_inspected:
            return False
        self._is_inspected = True
        # A linear solve magnifies the rounding of differences, also in the totals that a map keeps.
        self._differences.calibrate(point, self._rng(), is_precise=setting.attracts)
        if not (self._is_unscaled(setting) and self._if_uneven(self.problem.start, point)):
            return False
        self._stagnated_at = math.inf
        return True

    def renew(self, point: Point, shortfall: Shortfall) -> bool:
        """If the merit is blind to some equation, or has fallen too far for its scales to hold."""
        space, merit = self.space, point.merit
        is_blind = shortfall.is_hidden and merit < space.eps_1_4 * self._stagnated_at
        return (is_blind or merit < space.eps_3_4 * self._scaled_at) and self._set(
            point, *self._own(point, shortfall)
        )

    def at_stagnation(self, point: Point, shortfall: Shortfall) -> bool:
        if not point.merit < self._stagnated_at / _GAIN:
            return False
        space, (rows, columns), self._stagnated_at = self.space, self._own(point, Shortfall()), point.merit
        is_even = spread(space, abs(self.problem.rows.apply(space.cast(rows)))) < BAD_SPREAD
        return (shortfall.is_hidden or not is_even) and self._set(point, rows, columns)

    def after_bounds(self, setting: Setting, point: Point) -> bool:
        """If steps, turned back at a bound, have shrunk some unknowns by decades more than others."""
        space, box = self.space, self.problem.box
        if not (box and box.is_met) or setting.attracts or not is_identity(setting.preconditioner.current):
            return False
        sizes = positive(space, abs(point.x))
        if space.peak(sizes / self._sizes) * space.peak(self._sizes / sizes) <= _SPREADING:
            return False
        self._sizes = sizes
        return self._if_uneven(point, point)

    @staticmethod
    def _is_unscaled(setting: Setting) -> bool:
        """Whether nothing has set the scales yet: no M, no Picard step and no scaling of our own."""
        return not setting.attracts and is_identity(setting.right)

    def _own(self, point: Point, shortfall: Shortfall) -> tuple[Array, Array]:
        rows = self._bounds
        if rows is None and shortfall.is_hidden:
            rows = shortfall.scales + abs(point.f)
        return own_scales(self._differences, point, self._rng(), rows)

    def _if_uneven(self, where: Point, point: Point) -> bool:
        scales = uneven_scales(self._differences, where, self._rng())
        return scales is not None and self._set(point, *scales)

    def _set(self, point: Point, rows: Array, columns: Array) -> bool:
        self.problem.rescale(1 / rows, columns)
        self._stagnated_at = self._scaled_at = self.problem.with_merit(point).merit
        return True
