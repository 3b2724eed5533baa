"""What a few evaluations near each member's point tell of its equations, as in `_driver/probes.py`."""

import math

import numpy as np

from .._problem.gate import STRAIGHT
from .._vectors.arrays import Array
from .problem import Group

# Random probes, and the factor by which an equation may miss rtol.
_ROUNDS, SLACK = 4, 8.0
# The response to a tight change may be this many times what a line would give.
_CURVED = 4


class Probes:
    """The members of a group share each evaluation, and its random signs, so none depends on another."""

    def __init__(self, group: Group, x: Array, f: Array) -> None:
        self.group, self.layout, self.sizes, self.x, self.f = group, group.layout, group.problem.sizes, x, f
        self.xp, self.space, self._rng = self.layout.xp, self.layout.space, np.random.default_rng(0)
        self.rtol = math.sqrt(self.space.eps)
        # The members that maxfev left without some probe.
        self.unprobed = self.xp.zeros_like(x[:1, :1], dtype=self.xp.bool)
        # The changes in F that mean nothing, since x - g(x) moves in units of the last digit of x.
        self.grain = 2 * self.space.eps * self.xp.abs(x) if group.problem.is_map else 0.0

    def change(self, shift: Array, mask: Array, origin: Array = None) -> Array:
        """From x, or from another origin. Members outside the mask are not shifted."""
        if self.group.problem.is_spent:
            self.unprobed = self.unprobed | mask
        return (
            self.group.evaluate(self.group.moved(self.x if origin is None else origin, shift, mask)) - self.f
        )

    def _signs(self) -> Array:
        values = self._rng.uniform(-0.5, 0.5, self.layout.n)
        return self.layout.constant(values + np.copysign(0.5, values))

    def moved(self, mask: Array, sizes: Array) -> Array:
        return self.layout.finite(self.sizes(self.change(self._signs() * sizes, mask)))

    def response(self, mask: Array, sizes: Array, wanted: Array) -> tuple[Array, Array]:
        """How far each equation moves when each unknown moves by its size; and the same where F is straight.

        A member is probed again while that is less than is `wanted`.
        """
        layout, shift = self.layout, self._signs() * sizes
        change = self.change(shift, mask)
        bends = (SLACK / STRAIGHT) * self.sizes(change + 2 * self.change(-0.5 * shift, mask))
        terms = layout.finite(self.sizes(change))
        for done in range(1, _ROUNDS + 1):
            terms = terms * layout.number(terms > self.grain) if self.group.problem.is_map else terms
            straight = terms * layout.number(bends <= terms)
            if done == _ROUNDS or not layout.anyone(unmet := mask & layout.any(wanted > straight)):
                break
            terms = self.xp.maximum(terms, self.moved(unmet, sizes) * layout.number(unmet))
        return terms, straight

    def allowances(self, mask: Array, is_settled: Array) -> tuple[Array, Array]:
        """The response to a relative change of rtol in x, and how large each equation may be.

        That is the like of this response if x has settled, and otherwise that to a tight change. Where F is
        not straight both widths are heeded: the first alone would pass a jump, the second a steep F.
        """
        layout, xp, sizes, f = self.layout, self.xp, self.sizes(self.x), self.sizes(self.f)
        ratio = self.space.tight / self.rtol
        share = ratio + (SLACK - ratio) * layout.number(is_settled)
        terms, straight = self.response(mask, self.rtol * sizes, f / share)
        allowed = share * straight
        for _ in range(_ROUNDS):
            if not layout.anyone(unmet := mask & layout.any(f > allowed)):
                break
            bound = _CURVED * ratio * terms
            if not layout.anyone(unmet := unmet & layout.all(f <= xp.maximum(allowed, bound))):
                break
            allowed = xp.maximum(allowed, xp.minimum(self.moved(unmet, self.space.tight * sizes), bound))
        return terms, allowed
