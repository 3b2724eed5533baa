"""When a residual counts as converged, and when rounding forbids a smaller one."""

import math

import numpy as np

from .._problem.system import Point, System
from .._vectors.arrays import Array
from .._vectors.space import Space

# A residual within this many roundings of x is noise.
_FLOOR_ROUNDINGS = 4.0
# An equation is far above its own noise at this multiple, which allows for an unlucky probe.
_FLOOR_OUTLIER = 1e3
# Such equations may make up this share of a residual that is called noise.
_OUTLIER_SHARE = 0.25
# The rounding of x is probed at this many roundings, lest a steep F pass, and at sqrt(eps), lest a jump.
_NEAR = 32
# Changes in F, as multiples of |F|, at which its own rounding is probed. One may be exact by chance.
_GAINS = (9.7, 6.1, 2.3)


class Tolerance:
    """|F| <= max(atol, rtol * reference). With neither given, a nonlinear x must also have settled."""

    def __init__(
        self, system: System, start: Point, rtol: float | None, atol: float | None, reference: float | None
    ) -> None:
        self.system, self._start = system, start
        is_default = rtol is None and atol is None
        self.must_settle = is_default and reference is None
        self._rtol = math.sqrt(system.space.eps) if is_default else rtol or 0.0
        reference = start.norm if reference is None else reference
        self.norm = max(atol or 0.0, self._rtol * reference if reference < math.inf else 0.0)
        self._nearly_settled = False

    def accepts(self, point: Point, previous: Point | None = None) -> bool:
        if not point.norm <= self.norm or self.system.space.peak(point.x) == math.inf:
            return False
        if not self.must_settle or point.norm == 0:
            return True
        if previous is None:
            return False
        space = self.system.space
        scale = space.norm(point.x) + min(1.0, space.norm(self._start.x))
        step, change = space.norm(point.x - previous.x), space.norm(point.f - previous.f)
        remaining = step * point.norm / change if 0 < change < math.inf else math.inf  # by the secant
        if max(step, remaining) > math.sqrt(self._rtol) * scale:
            return False
        self._nearly_settled = True
        return remaining <= self._rtol * scale

    def accepts_last(self, point: Point, at_floor: bool) -> bool:
        """Whether the best point will do, now that the run can go no further."""
        if not self.must_settle:
            return self.accepts(point)
        if point.norm <= self.norm:
            return at_floor or self._nearly_settled
        # The start was already a root: its residual is too near the noise to be cut by rtol.
        space = self.system.space
        return at_floor and space.norm(point.x - self._start.x) <= math.sqrt(self._rtol) * space.norm(point.x)


def is_at_floor(system: System, point: Point, rng: np.random.Generator) -> bool:
    """Whether F is rounding noise: that of x, or that made inside F. At most seven evaluations tell."""
    space, eps = system.space, system.space.eps

    def change(shift: Array) -> Array:
        return system.residual(point.x + shift) - point.f

    signs = space.random(rng)
    signs = signs + space.xp.sign(signs)  # of random size, lest a stencil cancel them, and never small
    width = math.sqrt(eps)
    for w in (width, _NEAR * eps):
        if not _is_noise(space, point, eps / w * change(w * signs * point.x)):
            break
    else:
        return True
    # Where F is smooth, whatever departs from its slope over a far shorter distance is rounding error.
    shift = signs * (width * max(space.norm(point.x), 1.0) / space.norm(signs))
    slope = change(shift)
    size = space.norm(slope)
    if not point.norm < width**0.5 * size:
        return False
    bend = slope + 2 * change(-0.5 * shift)  # the sides are unequal, or any odd F would look straight
    if not space.norm(bend) < eps ** (1 / 3) * size:
        return False
    for gain in _GAINS:
        t = gain * point.norm / size
        if _is_noise(space, point, change(t * shift) - t * slope):
            return True
    return False


def _is_noise(space: Space, point: Point, noise: Array) -> bool:
    """Whether F is no larger than `noise`, as a whole and in the equations that make up most of it."""
    xp = space.xp
    if not point.norm <= _FLOOR_ROUNDINGS * space.norm(noise) < math.inf:
        return False
    outliers = xp.where(xp.abs(point.f) > _FLOOR_OUTLIER * xp.abs(noise), point.f, xp.zeros_like(point.f))
    return space.norm(outliers) <= _OUTLIER_SHARE * point.norm
