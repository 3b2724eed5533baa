"""Tell a root from a residual that vanishes only as x goes far, as exp(-x) does.

x may be on its way there, or F may have *saturated*: become constant by underflow or cancellation.
"""

import math

from .._problem.point import Point
from .._vectors.arrays import Array
from .probes import Probes
from .subject import Flags, History, Numbers, Subject, unless

# A run is looked at once its residual had fallen to this share before the last step.
_FALLEN = 1e-4
# x has slowed down if it now moves less than this share of its mean distance for each digit. On exp(-x^p)
# the share is about 1 / p, and near a root it falls geometrically.
_SLOWED = 1 / 16
# Each probe ahead goes this many times as far as the last.
_FURTHER = 30.0
# A share of the way back to the start: past the rounding of a root, and still far from the start.
_NEARBY = 1e-3
# An unknown has grown if it is this many times its size at the start.
_GROWN = 1.1
# It stands out if it went this many times as far as the others, as a root mean square.
_OUTLIER = 10.0
# A change in F goes unnoticed below this many times the residual, for each equation's terms.
_UNNOTICED = 100.0
# Enough to find the edge of a flat region to the share `_NEARBY`, anywhere over a hundred decades.
_BISECTIONS = 50
# F is looked at this share of the way past that edge. There max(x, 0)^2 has ten times the second share of its
# value at the start, and it has more than the third times the least change that is noticed.
_PAST_EDGE, _NEGLIGIBLE, _STEEP = 1e-2, 1e-5, 10.0


def is_receding(subject: Subject, point: Point, history: History, flags: Flags) -> Flags:
    """Whether x has not slowed down as F fell, and F stays low however far ahead one looks."""
    members, space, start = subject.members, subject.members.space, subject.start
    if not history.secants:
        return flags & False
    secant = history.secants[-1]
    flags = flags & (secant.before <= _FALLEN * start.norm) & (point.norm > 0) & (point.norm < secant.before)
    if not members.anyone(flags := unless(flags, members.peak(secant.step / point.x) <= space.eps_1_4)):
        return flags
    log_now, lengths = members.log(point.norm), abs(secant.step)
    share = members.quotient(members.log(secant.before) - log_now, members.log(start.norm) - log_now)
    way = point.x - start.x
    is_fast = (lengths > _SLOWED * share * abs(way)) & (lengths > space.eps_1_4 * abs(point.x))
    if not members.anyone(flags := flags & members.any(is_fast)):
        return flags
    is_fast = is_fast & (abs(way + secant.step) > abs(way))
    shift, flags = space.only(is_fast & flags, secant.step), flags & members.any(is_fast)
    is_open, last, multiple = flags, point.norm, 1.0
    while members.anyone(is_open) and multiple < space.eps**-2:
        end, was_open = (
            subject.evaluate(point.x + members.where(is_open, multiple, 0.0) * shift, is_open),
            is_open,
        )
        ahead, has_passed = end.norm, members.dot(end.f / point.norm, (end.f - point.f) / point.norm) > 0
        is_low = unless(ahead < point.norm, has_passed) & ((ahead > 0) | (multiple > 1))
        flags = unless(flags, unless(is_open, is_low))
        is_open = (
            flags & is_open & (ahead > space.eps**2 * point.norm) & ((ahead < last / 2) | (multiple == 1))
        )
        last, multiple = members.where(was_open, ahead, last), multiple * _FURTHER
    return flags & (last < point.norm / 2)


def has_outgrown_map(subject: Subject, point: Point, largest_residual: Numbers) -> Flags:
    """Whether x has grown until x - g(x), at its largest, would keep under a quarter of its digits."""
    members = subject.members
    size = members.safe_norm(point.x)
    is_lost = members.space.eps_3_4 * size > largest_residual
    return members.anyone(is_lost) and is_lost & (_NEARBY * size > members.safe_norm(subject.start.x))


def has_saturated_equation(probes: Probes, suspects: Array) -> Flags:
    """Whether some of the suspect equations are exactly 0 all around, and not at a flat region of roots."""
    subject, members, space, point = probes.subject, probes.members, probes.space, probes.point
    start, resolution = subject.start, probes.resolution
    suspects = suspects & (point.f == 0) & (start.f != 0)
    if not members.anyone(flags := members.any(suspects)):
        return flags
    way = start.x - point.x
    suspects = suspects & members.any(abs(way) > space.sqrt_eps * probes.sizes)
    way = space.only(suspects, way) if subject.is_map else way  # each equation has an unknown of its own
    for share in (_NEARBY, _NEARBY**2):  # from a far start, the first may hit another root
        suspects = suspects & (abs(probes.change(share * way, flags)) <= resolution)
        if not members.anyone(flags := members.any(suspects)):
            return flags
    is_lost = (space.sqrt_eps * probes.sizes > abs(start.f)) & (_NEARBY * probes.sizes > abs(start.x))
    is_lost = members.any(suspects & is_lost) & subject.is_map
    unnoticed = probes.xp.where(suspects, 0 * probes.sizes + resolution, math.inf)
    return is_lost | _saturates(probes, way, unnoticed, unless(flags, is_lost), flags)


def has_saturated_unknown(
    probes: Probes, moved: Array, spare_evaluations: Numbers, flags: Flags, is_rounded: Flags
) -> Flags:
    """Whether some unknown has grown until the equations, which felt it, have ceased to.

    `moved` is their response to a relative change of sqrt(eps). Unless F `is_rounded`, True is only a
    suspicion. If the evaluations do not go round, only one that went far beyond the others is looked at.
    """
    members, space, start = probes.members, probes.space, probes.subject.start
    found, way = flags & False, start.x - probes.point.x
    if members.n == 1 or not members.anyone(flags):
        return found
    has_grown = (probes.sizes > _GROWN * probes.subject.sizes(start.x)) & flags
    are_few, lengths = members.count(has_grown) <= spare_evaluations, space.only(has_grown, abs(way))
    furthest = members.peak(lengths)
    stands_out = furthest > members.safe_norm(way) * (1 + (members.n - 1) / _OUTLIER**2) ** -0.5
    if not members.anyone((furthest > 0) & (are_few | stands_out)):
        return found
    has_grown = has_grown & (((lengths == furthest) & stands_out) | are_few)
    blur = 2 * probes.resolution
    level = members.peak(space.only(moved > 0, (probes.residuals + blur) / moved)) + space.eps_1_4
    unnoticed = _UNNOTICED * level * moved + blur
    for done, chosen in enumerate(members.one_by_one(has_grown) if members.anyone(are_few) else [has_grown]):
        if not members.anyone(tried := members.any(chosen) & (are_few | (done == 0))):
            break
        back = space.only(chosen, way)
        is_unfelt = tried & members.all(abs(probes.change(-back, tried)) <= unnoticed)
        found = found | _saturates(probes, back, unnoticed, is_unfelt, is_rounded)
    return found


def _saturates(probes: Probes, way: Array, unnoticed: Array, flags: Flags, is_sure: Flags) -> Flags:
    """Whether F, on the way back to the start, is tiny or has hardly grown just beyond where it stirs.

    At the edge of a region of true roots, as that of max(x, 0), it has a slope. Unless `is_sure`, it is
    enough that F stirs at all.
    """
    members, point = probes.members, probes.point
    if not members.anyone(flags):
        return flags
    end = probes.xp.where((way != 0) & flags, probes.subject.start.x, point.x)

    def change(t: Numbers) -> Array:
        """From the start's side, whose digits x + t * way would lose."""
        return abs(probes.subject.evaluate(end - members.where(flags, t, 0.0) * way, flags).f - point.f)

    stirs = members.where(flags, 0.0, 0.0)
    rests, far = stirs + 1, change(stirs)
    watched = (far > unnoticed) & flags
    found, flags = unless(members.any(watched), is_sure), members.any(watched) & is_sure
    for _ in range(_BISECTIONS):
        if not members.anyone(is_open := flags & (rests - stirs >= _NEARBY * rests)):
            break
        middle = members.where(stirs > 0, (stirs * rests) ** 0.5, rests * _NEARBY)
        is_stirred = members.any(watched & (change(middle) > unnoticed))
        stirs = members.where(is_open & is_stirred, middle, stirs)
        rests = members.where(unless(is_open, is_stirred), middle, rests)
    if not members.anyone(flags):
        return found
    beyond = change(stirs * (1 - _PAST_EDGE))
    is_gentle = (beyond <= _STEEP * unnoticed) & (far > _STEEP**2 * unnoticed)
    return found | (flags & members.any(watched & (is_gentle | (beyond <= _NEGLIGIBLE * far))))
