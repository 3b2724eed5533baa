"""What the steps of a run show of the error in x and of each equation's terms, with no evaluation."""

from typing import NamedTuple

from .._problem.point import Point
from .._vectors.arrays import Array
from .._vectors.space import Space
from .subject import Flags, History, Members, Numbers, Subject, unless

# With up to this many unknowns a method soon knows all of J, and its last step shows the error.
FEW = 16
# Each equation may miss sqrt(eps) by this factor, or the largest of many would fail where F is even.
_SLACK = 8.0
# Near a double root the slope falls by eps^(1/4) as F falls by sqrt(eps). F counts as linear all the way
# from the start, if its slope has changed by this many times less.
_SLOPE_MARGIN = 10.0


def accuracy(space: Space) -> float:
    """The tolerance on the relative error in x: six digits, or half of those that the precision has."""
    return max(space.sqrt_eps, 1e-6)


def backward_tolerance(space: Space, is_linear: bool) -> float:
    """That on each equation, as a share of its terms: the componentwise backward error (Oettli and Prager).

    A linear solve pays for each digit alike, where the last ones of a Newton-like method are nearly free.
    """
    return space.eps**0.375 if is_linear else _SLACK * space.sqrt_eps


class Estimate(NamedTuple):
    """Of the error in x."""

    errors: Array = 0.0
    relative: Numbers = 0.0  # the largest, over the largest unknown
    is_small: Flags = False  # as a whole, and the last step was short enough to show it
    is_each_small: Flags = False  # each unknown is within eps^(1/4) of the largest size that it has had
    is_nearly_each_small: Flags = False  # or within eps^(3/4) of the largest unknown


def estimate(members: Members, sizes: Array, history: History) -> Estimate:
    """By the secant: a step, times the residual that is left, over the change that it made in that."""
    if not history.secants:
        return Estimate()
    space, (last, *others) = members.space, history.secants
    lengths, peak = abs(last.step), members.peak(sizes)
    errors = lengths * last.ratio
    for secant in others:
        errors = space.xp.maximum(errors, abs(secant.step) * secant.ratio)
    worst = members.peak(errors)
    relative = members.quotient(members.where(worst < history.least_error, history.least_error, worst), peak)
    if not members.anyone(is_small := relative <= accuracy(space)):
        return Estimate(errors, relative, is_small, is_small)
    is_small = is_small & (members.peak(lengths) <= space.eps_1_4 * peak)
    beyond = errors - space.eps_1_4 * space.xp.maximum(sizes, history.largest)
    is_each_small = is_nearly = is_small & members.all(beyond <= 0)
    if members.anyone(unless(is_small, is_each_small)):
        is_nearly = is_small & members.all(beyond <= space.eps_3_4 * peak)
    return Estimate(errors, relative, is_small, is_each_small, is_nearly)


def inverse_norm(members: Members, step: Array, before: Numbers, after: Numbers, target: Numbers) -> Numbers:
    """A lower bound on |J^-1|, from a stretch of steps that cut |F|. It is 0 unless F was near its target.

    The last steps of a run may only have smoothed the residual, and so show far less.
    """
    share = members.space.eps_1_4
    is_near = (share * before <= target) & (after >= share * target)
    return (
        members.where(is_near, members.quotient(members.peak(step), before - after), 0.0)
        if members.anyone(is_near)
        else 0.0
    )


def known_response(subject: Subject, point: Point, sizes: Array, history: History) -> Array | None:
    """`Equations.moved`, if what is known shows every equation of every member to hold; or else None.

    A step that moves no unknown by more than a share of its size moves no equation by more than that share of
    its terms. F is linear if the way from the start shows a like slope. Where A is an operator, an equation
    that holds to eps^(1/4) of its b will do.
    """
    members, space, start, residuals = subject.members, subject.members.space, subject.start, abs(point.f)
    if subject.b is not None and subject.matrix is None:
        return abs(subject.b) if members.all(residuals <= space.eps_1_4 * abs(subject.b)) else None
    if not history.secants or (last := history.secants[0]).change is None:
        return None
    sizes, first = sizes + space.tiny, abs(start.f)
    near = abs(last.change) / members.peak(last.step / sizes)
    far = first / members.peak((point.x - start.x) / sizes)
    terms, margin = space.xp.minimum(near, first), _SLOPE_MARGIN * space.eps_1_4
    is_met = residuals <= backward_tolerance(space, subject.b is not None) * terms
    is_linear = ((margin * far <= near) & (margin * near <= far)) | (residuals == 0)
    return space.sqrt_eps * terms if members.all(is_met & is_linear) else None
