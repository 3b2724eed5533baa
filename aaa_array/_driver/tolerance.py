"""When a residual counts as converged, and when rounding forbids a smaller one."""

import math

import numpy as np

from .._problem.system import Point, System

# A residual within this many roundings of x is noise.
_FLOOR_ROUNDINGS = 4.0
# An equation is far above its own noise at this multiple, which allows for an unlucky probe.
_FLOOR_OUTLIER = 1e3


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
        if not point.norm <= self.norm or point.norm == math.inf:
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
    """Whether rounding x would change F by about |F|, also in the equations that make up most of it.

    One evaluation, at a relative distance of sqrt(eps), measures that change.
    """
    space, xp = system.space, system.space.xp
    width = math.sqrt(space.eps)
    signs = space.random(rng)
    signs = signs + xp.sign(signs)  # of random size, lest a stencil cancel them, and never small
    noise = width * (system.residual(point.x + width * signs * point.x) - point.f)
    if not point.norm <= _FLOOR_ROUNDINGS * space.norm(noise) < math.inf:
        return False
    outliers = xp.where(xp.abs(point.f) > _FLOOR_OUTLIER * xp.abs(noise), point.f, xp.zeros_like(point.f))
    return space.norm(outliers) <= 0.25 * point.norm
