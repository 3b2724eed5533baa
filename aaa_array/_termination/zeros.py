"""Zero has no scale to be accurate on, so unknowns that seem to be heading there are tried at exactly 0."""

from collections.abc import Iterator

from .._problem.point import Point
from .probes import Probes
from .subject import Flags, History, Subject, unless

# An unknown is still shrinking if the last stretch of the run moved it by this share of its size.
_MOVING = 1e-2


def at_zeros(subject: Subject, point: Point, history: History, flags: Flags) -> Iterator[tuple[Point, Flags]]:
    """Points with some unknowns at 0, and the members whose residual meets its target there."""
    members, space, sizes = subject.members, subject.members.space, subject.sizes(point.x)
    is_small = flags & (point.norm <= subject.target)
    has_vanished, has_shrunk = (
        sizes <= space.sqrt_eps * history.largest,
        flags & (sizes <= history.largest / 2),
    )
    masks = [has_vanished & is_small, (sizes <= space.eps_3_4 * members.peak(sizes)) & is_small]
    if history.secants:
        is_moving = abs(history.secants[-1].step) >= _MOVING * sizes
        is_slow = members.count(has_shrunk & is_moving) > members.count(has_shrunk) / 2
        masks = [has_shrunk & (is_moving | has_vanished), has_shrunk & is_slow, *masks]
    masks = [mask & (sizes > 0) for mask in masks]
    for index, mask in enumerate(masks):
        tried = members.any(mask)
        for earlier in masks[:index]:
            tried = tried & members.any(mask != earlier)
        if not members.anyone(tried):
            continue
        way = space.only(mask & tried, point.x)
        end = subject.evaluate(point.x - way, tried)
        tried = tried & (end.norm <= subject.target)
        if members.anyone(is_far := tried & members.any(mask & ~has_vanished & has_shrunk)):
            tried = unless(tried, _is_another_root(subject, point, end, is_far))
        if members.anyone(tried):
            yield end, tried


def _is_another_root(subject: Subject, point: Point, end: Point, flags: Flags) -> Flags:
    """Whether F is linear near the end, but not all the way to the point.

    A run from far away heads for 0 too, until it meets the root that it should find before the trivial one.
    """
    members, share = subject.members, subject.members.space.eps_1_4
    change, second = Probes(subject, end).differences(share * (point.x - end.x), flags)
    whole = point.f - end.f
    is_linear = members.all(abs(second) <= abs(change) / 2) & members.any(change != 0)
    return flags & is_linear & (members.safe_norm(change / share - whole) > members.safe_norm(whole) / 2)
