"""The termination test. With no tolerance given, a point passes if x has not run away, and either

1. the norm of F meets its target, each equation is small beside its terms, and so is the error in x; or
2. each equation is at the level of rounding, and x as a whole is accurate, or can be improved no further.
"""

from typing import NamedTuple

from .._problem.point import Point
from .._vectors.arrays import Array
from .accuracy import Estimate, accuracy, estimate, known_response
from .equations import NOISE_MARGIN, WITHIN_REACH, Equations, Stall
from .probes import Probes
from .runaway import has_saturated_equation, has_saturated_unknown, is_receding
from .subject import Flags, History, Numbers, Secant, Subject, unless
from .zeros import at_zeros

# Rounding errors that are all alike may leave this many times the usual error in x.
_BIASED_SLACK = 10.0
# A start is warm within this share of x.
_WARM = 1e-2
# Rounding errors that are more than this share of |J x| leave x without a digit.
_SWAMPED = 0.1


class Assessment(NamedTuple):
    """Whatever was not looked at counts against the point."""

    point: Point  # with any unknowns that were set to 0
    passes: Flags
    runs_away: Flags = False
    is_excused: Flags = False  # it passes if unknowns far below the largest count as 0, as in a decaying tail
    is_acceptable: Flags = False  # the same, but they may only be in tiny units
    is_at_floor: Flags = False  # F is rounding error or noise, and no small equation is left to solve
    is_noisy: Flags = False
    moved: Array = None  # as in `Equations`
    allowed: Array = None  # the size at which each equation would pass, if that is what is lacking
    excess: Numbers = 0.0  # of the error in x over its tolerance, if steps can still lower it


def assess(
    subject: Subject, point: Point, history: History, flags: Flags, stall: Stall, tries_zeros: bool = True
) -> Assessment:
    """The test with no tolerance given, for the flagged members."""
    members, is_small = subject.members, flags & (point.norm <= subject.target)
    found = Assessment(point, flags & False)
    if members.anyone(is_small) or stall is not Stall.NOTHING or subject.matrix is not None:
        found = _assess_as_it_is(Probes(subject, point), history, flags, stall)
    if subject.b is None and members.anyone(flags := unless(flags, found.passes | found.runs_away)):
        is_away = is_receding(subject, point, history, unless(flags & is_small, found.is_excused))
        found = found._replace(runs_away=found.runs_away | is_away)
        found = _with_zeros(subject, found, history, unless(flags, is_away), stall) if tries_zeros else found
    return found._replace(passes=found.passes | found.is_excused)


def assess_given(
    subject: Subject, point: Point, history: History, flags: Flags, is_small: Flags, stall: Stall
) -> Assessment:
    """The test with a tolerance given, which `is_small` says is met. Only a runaway overrules it."""
    members, runs_away = subject.members, flags & False
    if subject.b is None:
        runs_away = is_receding(subject, point, history, is_small)
        if members.anyone(is_zero := is_small & (point.norm == 0)):
            runs_away = runs_away | has_saturated_equation(Probes(subject, point), (point.f == 0) & is_zero)
    found = Assessment(point, unless(is_small, runs_away), runs_away)
    if stall is Stall.NOTHING or not members.anyone(flags := unless(flags, is_small)):
        return found
    equations = Equations(Probes(subject, point), stall, flags, False)
    return found._replace(is_at_floor=equations.is_at_floor, is_noisy=equations.is_noisy)


def is_warm(subject: Subject, point: Point) -> Flags:
    members = subject.members
    return members.safe_norm(point.x - subject.start.x) <= _WARM * members.safe_norm(point.x)


def _assess_as_it_is(
    probes: Probes, history: History, flags: Flags, stall: Stall, may_excuse: bool = True
) -> Assessment:
    subject, members, point, is_final = (
        probes.subject,
        probes.members,
        probes.point,
        stall is Stall.ALL_METHODS,
    )
    is_small, error = flags & (point.norm <= subject.target), estimate(members, probes.sizes, history)
    is_accurate = is_small & error.is_each_small
    if subject.b is not None:  # as after an exact M, whose one long step shows nothing
        is_accurate |= is_small & (
            point.norm <= NOISE_MARGIN**2 * probes.space.eps * members.safe_norm(subject.b)
        )
    if (
        members.anyone(is_accurate)
        and (moved := known_response(subject, point, probes.sizes, history)) is not None
    ):
        return _unless_saturated(
            probes, history, Assessment(point, is_accurate, moved=moved), point.norm == 0
        )
    is_settled = is_accurate | (is_small & error.is_small) | (flags & (point.norm == 0))
    flags = is_settled if stall is Stall.NOTHING and subject.matrix is None else flags
    if not members.anyone(flags):
        return Assessment(point, flags)
    equations = Equations(probes, stall, flags, is_accurate)
    is_at_floor, is_noisy, is_rounded = (
        equations.is_at_floor,
        equations.is_noisy,
        equations.meet(equations.rounded),
    )
    is_limited = unless(is_at_floor, unless(is_noisy, is_small)) | (is_small & is_final)
    is_settled = is_settled | _is_determined(probes, error, unless(is_limited, is_settled), is_small)
    passes = (is_accurate & equations.meet(equations.allowed)) | (is_settled & is_rounded)
    is_nearly = (is_small & error.is_nearly_each_small) | (subject.b is not None)
    is_open = unless(flags & (is_small | is_settled) & may_excuse, passes)
    excuses = equations.excuse_tail(is_open, members.where(is_nearly, equations.allowed, equations.rounded))
    is_excused, is_acceptable = (is_settled & excuse for excuse in excuses)
    is_stuck = is_at_floor & (is_rounded | is_noisy | is_final)
    found = Assessment(point, passes, False, is_excused, is_acceptable, is_stuck, is_noisy, equations.moved)
    if members.anyone(is_small | is_at_floor):
        allowed, excess = (
            members.where(is_nearly, equations.allowed, equations.rounded),
            error.relative / accuracy(probes.space),
        )
        found = found._replace(allowed=allowed, excess=members.where(is_settled | is_at_floor, 0.0, excess))
    return _unless_saturated(probes, history, found, is_rounded)


def _is_determined(probes: Probes, error: Estimate, flags: Flags, is_small: Flags) -> Flags:
    """Whether a residual at the level of rounding pins x down.

    On a fine mesh a smooth error can hide below the rounding of every equation. Rounding errors have random
    signs, so it shows in x^H F.
    """
    members, space, point = probes.members, probes.space, probes.point
    if not members.anyone(flags):
        return flags
    x = point.x / (members.peak(point.x) + space.tiny)
    bias = abs(members.dot(x, point.f))
    is_unbiased = bias <= NOISE_MARGIN * members.safe_norm(x * point.f)
    flags = flags & (is_unbiased | (error.relative <= _BIASED_SLACK * accuracy(space)))
    if not members.anyone(is_open := unless(flags, is_small)):
        return flags
    image = probes.along_x(is_open)
    is_clear = (point.norm <= _SWAMPED * members.safe_norm(image)) & (
        bias <= space.eps_1_4 * abs(members.dot(x, image))
    )
    return flags & (is_small | is_clear | (is_unbiased & is_warm(probes.subject, point)))


def _unless_saturated(probes: Probes, history: History, found: Assessment, is_rounded: Flags) -> Assessment:
    """An unknown that is hardly felt is no answer until rounding tells what it does."""
    if probes.subject.b is not None:
        return found
    is_away = has_saturated_equation(probes, found.moved == 0)
    flags = unless(found.passes | found.is_excused, is_away)
    is_unfelt = has_saturated_unknown(probes, found.moved, history.spare_evaluations, flags, is_rounded)
    if not probes.members.anyone(is_out := is_away | is_unfelt):
        return found
    passes, is_excused, is_acceptable = (
        unless(f, is_out) for f in (found.passes, found.is_excused, found.is_acceptable)
    )
    found = Assessment(
        found.point, passes, is_away | (is_unfelt & is_rounded), is_excused, is_acceptable, moved=found.moved
    )
    return found._replace(allowed=probes.space.eps_1_4 * found.moved)


def _with_zeros(
    subject: Subject, found: Assessment, history: History, flags: Flags, stall: Stall
) -> Assessment:
    members, only = subject.members, subject.members.space.only
    for zeroed, tried in at_zeros(subject, found.point, history, flags):
        tried = unless(tried, found.passes)
        if found.allowed is not None:  # the terms can only have become smaller
            tried = tried & members.all(
                subject.sizes(zeroed.f) <= WITHIN_REACH * (found.allowed + found.moved)
            )
        secants = tuple(Secant(only(zeroed.x != 0, s.step), s.ratio, s.before) for s in history.secants)
        there = _assess_as_it_is(
            Probes(subject, zeroed), history._replace(secants=secants), tried, stall, False
        )
        if members.anyone(there.passes):
            parts = (
                members.where(there.passes, *pair) for pair in zip(zeroed[:4], found.point[:4], strict=True)
            )
            found = found._replace(point=Point(*parts), passes=found.passes | there.passes)
        if not members.anyone(unless(flags, found.passes)):
            break
    return found
