"""Whether each equation holds on its own scale: the componentwise backward error of Oettli and Prager."""

import enum
import math

from .._vectors.arrays import Array
from .accuracy import backward_tolerance
from .probes import Probes
from .subject import Flags, unless

# A residual within this many times the noise is noise. Each equation alone gets its cube, since among many,
# some samples of the noise are small by chance.
NOISE_MARGIN = 4.0
# This many unknowns below eps^2 of the largest show that the solution decays to nothing somewhere.
TAIL = 30
# An equation within this factor of its tolerance may yet meet it as things are.
WITHIN_REACH = 100.0


class Stall(enum.Enum):
    """What has failed to improve the point."""

    NOTHING = enum.auto()
    ONE_METHOD = enum.auto()
    ALL_METHODS = enum.auto()


class Equations:
    """Bounds on each entry of F: `allowed` if x is accurate, and otherwise `rounded`.

    `moved` is its response to a relative change of sqrt(eps) in x. F as a whole `is_at_floor` if it is
    rounding error or noise, and `is_noisy` if that is far above the dtype's.
    """

    def __init__(self, probes: Probes, stall: Stall, flags: Flags, is_accurate: Flags) -> None:
        self.probes, self.members, self._stall = probes, probes.members, stall
        members, space, b = probes.members, probes.space, probes.subject.b
        slack = backward_tolerance(space, b is not None) / space.sqrt_eps
        wanted = probes.residuals / members.where(is_accurate, slack, space.eps_1_4)
        given = 0.0 if b is None else space.sqrt_eps * abs(b)
        moved, linear = probes.response(space.sqrt_eps * probes.point.x, wanted - given, flags)
        self.moved, linear = (moved, linear) if b is None else (moved + given,) * 2
        self.allowed = slack * linear
        flags = unless(flags, is_accurate & self.meet(self.allowed))
        self.rounded = probes.near_response(
            self.moved, linear, flags, members.where(is_accurate, self.allowed, 0.0)
        )
        self.is_at_floor: Flags = False
        self.is_noisy: Flags = False
        if stall is not Stall.NOTHING:
            self._find_floor(flags)
        elif b is not None:
            self.is_at_floor = flags & self._are_within(space.eps_1_4 * self.rounded, 1.0)
        self.allowed = space.xp.maximum(self.allowed, self.rounded)

    def meet(self, bounds: Array) -> Flags:
        return self.members.all(self.probes.residuals <= bounds)

    def _find_floor(self, flags: Flags) -> None:
        members, space, is_final = self.members, self.probes.space, self._stall is Stall.ALL_METHODS
        is_near = is_final and self.probes.point.norm <= members.safe_norm(self.rounded)
        self.is_at_floor = flags & (self._are_within(space.eps_1_4 * self.rounded, NOISE_MARGIN) | is_near)
        if members.anyone(flags := unless(flags, self.is_at_floor & self.meet(self.rounded))):
            noise, level = self.probes.noise(flags, is_final)
            is_noise = unless(flags & self._are_within(noise, NOISE_MARGIN), self.is_at_floor)
            self.is_at_floor, self.is_noisy = self.is_at_floor | is_noise, is_noise & (level > space.eps_3_4)
            self.rounded = space.xp.maximum(self.rounded, NOISE_MARGIN**3 * noise)

    def _are_within(self, noise: Array, margin: float) -> Flags:
        """Whether F is no larger than `noise`, as a whole and in the equations that make up most of it."""
        members, norm, residuals = self.members, self.probes.point.norm, self.probes.residuals
        bound = margin * members.safe_norm(noise)
        if not members.anyone(is_within := (norm <= bound) & (bound < math.inf)):
            return is_within
        outliers = members.space.only(residuals > NOISE_MARGIN**3 * noise, residuals)
        return is_within & (members.safe_norm(outliers) <= norm / 2)

    def excuse_tail(self, flags: Flags, bounds: Array) -> tuple[Flags, Flags]:
        """Who passes, and who is acceptable, if unknowns below eps^(3/4) of the largest count as 0.

        Those in a decaying tail can never be accurate on their own scale (Arioli, Demmel and Duff). They look
        just like unknowns in tiny units, which can. So the excuse holds at once only on further evidence.
        """
        members, probes, space, b = self.members, self.probes, self.probes.space, self.probes.subject.b
        is_few = b is None and members.n <= TAIL and self._stall is not Stall.ALL_METHODS
        if is_few or not members.anyone(flags):  # a few unknowns can all be resolved
            return False, False
        peak = members.peak(probes.sizes)
        if self._stall is Stall.NOTHING and probes.subject.matrix is None:
            flags = unless(flags, self.meet(WITHIN_REACH * self.allowed))
        if not members.anyone(flags := flags & members.any(probes.sizes < space.eps_1_4 * peak)):
            return False, False
        wanted = space.only(probes.residuals > bounds, probes.residuals)
        moved, floor = probes.response(0 * probes.sizes + space.eps_3_4 * peak, wanted, flags)
        is_slight = flags & (members.safe_norm(moved) <= members.safe_norm(self.moved))
        is_met = is_slight & members.all(wanted <= floor)
        floor = members.where(unless(is_slight, is_met), floor, 0 * floor)  # the first thing to reach
        self.allowed, self.rounded = (
            space.xp.maximum(self.allowed, floor),
            space.xp.maximum(self.rounded, floor),
        )
        has_tail = members.count(probes.sizes <= space.eps**2 * peak) >= TAIL
        is_sourceless = b is not None and flags & members.all(wanted <= space.only(b == 0, moved))
        return is_met & (has_tail | is_sourceless), is_met | is_sourceless
