"""The termination test, applied to the members that have made an attempt."""

from typing import NamedTuple

from .._problem.point import Point
from .._termination.criteria import assess, assess_given, is_warm
from .._termination.equations import TAIL, Stall
from .._termination.subject import History, Secant
from .._vectors.arrays import Array
from .method import Aims, Ends
from .problem import Group, GroupSubject, Problem

# A member short of its target may be at the level of rounding once its residual has fallen to this share.
_FALLEN = 1e-2
# Single unknowns are probed with this many evaluations, or one for each of a member's moves.
_SPARE_EVALUATIONS = 8


class Tested(NamedTuple):
    """Over all the members. `ends` has any unknowns that were set to 0."""

    ends: Ends
    passes: Array
    runs_away: Array


def tested(problem: Problem, aims: Aims, whole: Ends, mask: Array, stall: Stall) -> Tested:
    layout, group, none = problem.layout, Group(problem, mask), mask & False
    subject, ends, flags = GroupSubject(group, aims.target), group.pick(whole), group.pick(mask)
    point, is_small = Point(ends.x, ends.f, ends.norm, ends.norm), flags & (ends.norm <= subject.target)
    spare = layout.at_least(layout.number(ends.nit), _SPARE_EVALUATIONS)
    history = History(
        (Secant(ends.step, ends.ratio, ends.before),),
        ends.largest,
        spare,
        ends.inverse_norm * ends.norm,
    )
    if aims.is_default:
        if not layout.everyone(is_small):
            flags = flags & (is_small | is_warm(subject, point) | (ends.norm <= _FALLEN * subject.start.norm))
        found = assess(subject, point, history, flags, stall)
    else:
        found = assess_given(subject, point, history, flags, is_small, Stall.NOTHING)
    passes = found.passes | (found.is_acceptable & (stall is Stall.ALL_METHODS and layout.n > TAIL))
    if found.point is not point:
        x, f, norm = map(group.put, whole[:3], found.point[:3])
        whole = whole._replace(x=x, f=f, norm=norm)
    passes = passes & ~subject.unprobed if aims.is_default else passes
    return Tested(whole, group.put(none, passes), group.put(none, flags & found.runs_away))
