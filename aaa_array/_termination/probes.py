"""The terms of each equation and the noise in it, from a few finite differences at a point.

The terms of equation i are (|J| |x|)_i. A random relative change in x moves it by about that share of them.
"""

import math
from functools import cached_property

import numpy as np

from .._problem.differences import NONLINEARITY, first_and_second
from .._problem.point import Point
from .._vectors.arrays import Array
from .subject import Flags, Numbers, Subject, unless

# A random probe underrates some equation when there are many. Up to this many are made, while any is unmet.
_ROUNDS = 4
# No further probe can mend an equation that two have left short by this factor.
_HOPELESS = 1e3
# The response to a change of eps^(3/4) may be this many times what that to sqrt(eps) implies, or the second
# share of that one, which leaves room for the infinite slope of a cube root.
_STEEPENING, _STEEPEST = 4.0, 0.02
# The second difference that an equation may have, beside its first, for its slope to reach to its root.
_CURVATURE = NONLINEARITY / 8
# Noise is measured where F has changed by these multiples of |F|. One may be exact by chance.
_NOISE_DISTANCES = (9.7, 6.1, 2.3)
# What looks like noise is detail, if it is this many times the second difference on the unknowns' own scales.
_DETAIL = 1e4


class Probes:
    """Its directions come from a generator of its own, so that they leave a method's draws alone."""

    def __init__(self, subject: Subject, point: Point) -> None:
        self.subject, self.point, self.members = subject, point, subject.members
        self.space, self.xp = self.members.space, self.members.space.xp
        self.sizes, self.residuals = subject.sizes(point.x), subject.sizes(point.f)
        # The changes in F that mean nothing, since x - g(x) moves in units of the last digit of x.
        self.resolution = 2 * self.space.eps * self.sizes if subject.is_map else 0.0

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def change(self, shift: Array, flags: Flags) -> Array:
        return self.subject.change(self.point, shift, flags)

    def differences(self, shift: Array, flags: Flags) -> tuple[Array, Array]:
        return first_and_second(lambda part: self.change(part, flags), shift)

    def _random(self, sizes: Array | Numbers) -> Array:
        return self.members.signs(self._rng) * sizes

    def _finite_sizes(self, v: Array) -> Array:
        sizes = self.subject.sizes(v)
        return self.space.only(self.xp.isfinite(sizes), sizes)

    def moved(self, sizes: Array | Numbers, flags: Flags) -> Array:
        """How far each equation moves when each unknown moves at random, by about its size."""
        return self._finite_sizes(self.change(self._random(sizes), flags))

    def response(self, way: Array, wanted: Array, flags: Flags) -> tuple[Array, Array]:
        """How far each equation can move when each unknown moves by its entry of `way`; and the same, but 0
        where F is not linear over that distance. A member is probed again while that is less than `wanted`.

        The first probe goes along `way`, since the random signs of the others cancel in an integral.
        """
        subject, members, xp, sizes = self.subject, self.members, self.xp, self.subject.sizes(way)
        if subject.matrix is not None:
            exact = xp.abs(subject.matrix.magnitudes().apply(self.space.cast(sizes)))
            return exact, exact
        shift, least = way * xp.abs(self._random(1.0)), self.resolution
        if subject.b is None:
            change, second = self.differences(shift, flags)
            least = subject.sizes(second) / _CURVATURE
        else:
            change = self.change(shift, flags)
        moved = self._finite_sizes(change)
        for done in range(1, _ROUNDS + 1):
            moved = self.space.only(moved > self.resolution, moved) if subject.is_map else moved
            linear = self.space.only(least <= moved, moved)
            flags = flags & members.any(wanted > linear)
            flags = unless(flags, members.any(wanted > _HOPELESS * moved)) if done > 1 else flags
            if done == _ROUNDS or not members.anyone(flags):
                break
            moved = xp.maximum(moved, self.moved(sizes, flags))
        return moved, linear

    def near_response(self, moved: Array, linear: Array, flags: Flags, excused: Array | float) -> Array:
        """The response to a relative change of eps^(3/4), given that to one of sqrt(eps).

        Where F is not linear both are heeded: the first alone would pass a jump, the second a steep F. It is
        probed only if that could make every equation pass that is not within `excused`.
        """
        space, members, xp = self.space, self.members, self.xp
        near, bound = space.eps_1_4 * linear, max(_STEEPENING * space.eps_1_4, _STEEPEST) * moved
        shift = None
        for done in range(_ROUNDS if self.subject.matrix is None else 0):
            is_unmet = (self.residuals > near) & (self.residuals > excused)
            flags = flags & members.any(is_unmet) & members.all(~is_unmet | (self.residuals <= bound))
            if not members.anyone(flags):
                break
            # Beside a multiple root, only the side that leads away from it shows a change.
            shift = -shift if shift is not None and done % 2 else self._random(space.eps_3_4 * self.sizes)
            near = xp.maximum(near, self._finite_sizes(self.change(shift, flags)))
        return xp.minimum(near, bound)

    def noise(self, flags: Flags, is_final: bool) -> tuple[Array, Numbers]:
        """Where F is linear, whatever departs from its slope over a far shorter distance is noise.

        Also returns the change in x that the noise amounts to, over the larger of x and 1.
        """
        members, xp, norm = self.members, self.xp, self.point.norm
        width, noise = math.sqrt(self.subject.precision(self.point)), xp.zeros_like(self.sizes)
        peak = members.peak(self.sizes)
        floor = members.where((peak > 0) & (peak < 1), width * peak + self.space.sqrt_eps, width)
        shift = self._random(xp.maximum(width * self.sizes, noise + floor))
        slope, second = self.differences(shift, flags)
        size = members.safe_norm(slope)
        least = NONLINEARITY**2 * size
        flags = flags & (norm < least) & (members.safe_norm(second) < least) & (size < math.inf)
        if not members.anyone(flags):
            return noise, 0.0
        for distance in _NOISE_DISTANCES:
            t = distance * norm / size
            noise = xp.maximum(noise, self._finite_sizes(self.change(t * shift, flags) - t * slope))
        # Detail in an unknown of tiny units looks like noise from afar, but is smooth on its own scale.
        # If F does not stir on that scale, the detail counts as noise only once all methods have failed.
        change, second = self.differences(self._random(self.space.sqrt_eps * self.sizes), flags)
        is_noise = ((change == 0) & is_final) | (_DETAIL * self.subject.sizes(second) >= noise)
        noise = self.space.only(is_noise & flags, noise)
        level = members.safe_norm(noise) / size * members.peak(shift) / members.where(peak > 1, peak, 1.0)
        return xp.maximum(noise, 0 * noise + self.resolution / 2), level

    def along_x(self, flags: Flags) -> Array:
        """J x, the residual that a start at 0 would have by the linear model."""
        if self.subject.b is not None:
            return self.point.f + self.subject.b
        return self.change(-self.space.eps_1_4 * self.point.x, flags) / -self.space.eps_1_4
