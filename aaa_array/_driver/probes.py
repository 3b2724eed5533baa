"""What a few evaluations near a point tell of each equation.

An allowance is a vector: how large each entry of F may be, for the equation to count as met.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._problem.gate import RESIZE, STRAIGHT, Gate
from .._problem.point import Point
from .._vectors.arrays import Array

# A random probe underrates some equation when there are many. Up to this many are made, while any is unmet.
_ROUNDS = 4
# A residual within this many times the measured noise is noise. Each equation alone gets its cube, since
# among many, some samples of the noise are small by chance.
_NOISE_MARGIN = 4.0
_LONE_MARGIN = _NOISE_MARGIN**3
# Changes in F, as multiples of |F|, at which its own rounding is probed. One may be exact by chance.
_GAINS = (9.7, 6.1, 2.3)


def grain(gate: Gate, point: Point) -> Array:
    """The changes in F that mean nothing, since x - g(x) moves in units of the last digit of x."""
    return (2 * gate.space.eps * gate.system.equations.is_fixed_point) * gate.space.xp.abs(point.x)


class Floor(NamedTuple):
    is_reached: bool  # F as a whole is rounding error or noise
    is_near: bool  # it is within a tight change of x
    is_noisy: bool  # that noise is far above the dtype's
    allowance: Array  # what the noise excuses


class Probes:
    """Its directions come from a generator of its own, so that they leave a method's draws alone."""

    def __init__(self, gate: Gate) -> None:
        self.gate, self.space, self.xp = gate, gate.space, gate.space.xp

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def meets(self, point: Point, allowance: Array) -> bool:
        return not self.space.anywhere(self.xp.abs(point.f) > allowance)

    def _shift(self, sizes: Array | float) -> Array:
        return self.space.signs(self._rng) * (sizes if isinstance(sizes, float) else self.space.cast(sizes))

    def _size(self, v: Array) -> Array:
        return self.space.only(self.xp.isfinite(v), self.xp.abs(v))

    def response(
        self, point: Point, sizes: Array | float, slack: float, known: Array = None
    ) -> tuple[Array, Array]:
        """How far each equation moves when each unknown moves by its size; and the allowance that this makes.

        That is `slack` times as much, where F is straight. Some equations have a `known` allowance already.
        """
        space, xp = self.space, self.xp
        changes, bends = self.gate.bend(point, self._shift(sizes))
        changes, bends = self._size(changes), xp.abs(bends)
        for done in range(1, _ROUNDS + 1):
            changes = space.only(changes > grain(self.gate, point), changes)
            unmet = xp.abs(point.f) > slack * space.only(slack * bends <= STRAIGHT * changes, changes)
            unmet = unmet if known is None else unmet & (xp.abs(point.f) > known)
            is_hopeless = done > 1 and space.anywhere(unmet & (xp.abs(point.f) > RESIZE * changes))
            if done == _ROUNDS or is_hopeless or not space.anywhere(unmet):
                break
            changes = xp.maximum(changes, self._size(self.gate.change(point, self._shift(sizes))))
        return changes, slack * space.only(slack * bends <= STRAIGHT * changes, changes)

    def rounding(self, point: Point, changes: Array, straight: Array, may_probe: bool) -> Array:
        """The response to a tight change in x, given that to a relative change of sqrt(eps).

        Where F is not straight both are heeded: the first alone would pass a jump, the second a steep F.
        """
        space, xp, share = self.space, self.xp, self.space.tight
        ratio = share / math.sqrt(self.space.eps)
        near, bound = space.only(straight > 0, ratio * changes), _NOISE_MARGIN * ratio * changes
        for _ in range(_ROUNDS * may_probe):
            if not self.space.anywhere((xp.abs(point.f) > near) & (xp.abs(point.f) <= bound)):
                break
            near = xp.maximum(near, self._moved(point, share))
        return xp.minimum(near, bound)

    def _moved(self, point: Point, share: float) -> Array:
        return self._size(self.gate.change(point, self._shift(share * self.xp.abs(point.x))))

    def floor(self, point: Point, is_final: bool) -> Floor:
        """Rounding is that of x, or is made inside F. The latter is measured as noise is."""
        space, eps = self.space, self.space.eps
        near = self._moved(point, space.tight)
        is_near = point.norm <= space.norm(near) and point.norm <= STRAIGHT * space.norm(
            far := self._moved(point, math.sqrt(eps))
        )
        is_rounded = is_near and all(
            self._is_within(point, moved) for moved in (near * (eps / space.tight), far * math.sqrt(eps))
        )
        noise, level = self._noise(point, is_final)
        is_noisy = not is_rounded and level > space.tight
        return Floor(is_rounded or self._is_within(point, noise), is_near, is_noisy, _LONE_MARGIN * noise)

    def _noise(self, point: Point, is_final: bool) -> tuple[Array, float]:
        """Where F is straight, whatever departs from its slope over a far shorter distance is noise.

        Also returns the relative change in x that the noise amounts to.
        """
        space, xp, gate = self.space, self.xp, self.gate
        gate.calibrate(point, self._rng)
        sizes, width = xp.abs(point.x), math.sqrt(gate.precision)
        shift = self._shift(width * xp.maximum(sizes, xp.ones_like(sizes)))
        slope, bend = gate.bend(point, shift)
        noise, size = xp.zeros_like(sizes), space.norm(slope)
        if not max(point.norm, space.norm(bend)) < STRAIGHT**2 * size < math.inf:
            return noise, 0.0
        for gain in _GAINS:
            t = gain * point.norm / size
            noise = xp.maximum(noise, self._size(gate.change(point, t * shift) - t * slope))
        # Detail in an unknown of tiny units looks like noise from afar, but is smooth on its own scale.
        # If F does not stir on that scale, the detail counts as noise only once all steps have failed.
        change, bend = gate.bend(point, self._shift(math.sqrt(space.eps) * sizes))
        noise = space.only(((change == 0) & is_final) | (RESIZE * xp.abs(bend) >= noise), noise)
        return noise, width * space.norm(noise) / size

    def _is_within(self, point: Point, noise: Array) -> bool:
        """Whether F is no larger than `noise`, as a whole and in the equations that make up most of it."""
        space = self.space
        if not point.norm <= _NOISE_MARGIN * space.norm(noise) < math.inf:
            return False
        outliers = space.only(self.xp.abs(point.f) > _LONE_MARGIN * noise, point.f)
        return space.norm(outliers) <= point.norm / _NOISE_MARGIN

    def along_x(self, point: Point) -> tuple[float, bool]:
        """|J x|, the residual of a start at 0 by the linear model; and whether F pins x down along itself.

        On a fine mesh a smooth error can hide below the rounding of every equation. It shows in x^H F.
        """
        space, share = self.space, self.space.loose
        change = self.gate.change(point, -share * point.x)
        x = point.x * space.reciprocal(space.norm(point.x))
        chance = _NOISE_MARGIN * space.norm(x * point.f)
        is_pinned = abs(space.dot(x, point.f)) <= max(abs(space.dot(x, change)), chance)
        size = space.norm(change) / share
        return size if size < math.inf else 0.0, is_pinned
