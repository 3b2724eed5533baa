"""For members with one unknown: close in on a change of sign, and tell a root from a pole or a jump."""

from typing import NamedTuple

from .._termination.accuracy import accuracy
from .._vectors.arrays import Array
from .lockstep import Lockstep
from .method import Aims, Ends
from .problem import Group, Problem
from .search import Bracket, Search, size_of

# A bracket whose ends differ by this factor is bisected in the exponent.
_WIDE = 16.0
# F is continuous across a closed bracket, if a relative change of sqrt(eps) moves it this many times as far.
_CONTINUOUS = 4.0
# With no bound, the range of F is taken over this multiple of x.
_REACH = 10.0


class _State(NamedTuple):
    bracket: Bracket
    nit: Array


class _Chandrupatla(Lockstep):
    """Inverse quadratic interpolation where the last three points allow it, and otherwise bisection.

    It stops at a bracket of the relative `width`.
    """

    swing: Array = None  # the range of F

    def __init__(self, problem: Problem, aims: Aims, whole: _State, mask: Array, width: float) -> None:
        super().__init__(problem, whole, mask, aims.last_evaluation)
        self.maxiter, self.width, pick = aims.maxiter, width, self.group.pick
        (self.a, self.fa, self.b, self.fb, self.is_rounded), self.nit = pick(whole)
        self.c, self.fc, self.size = self.a, self.fa, size_of(problem, pick(problem.x0))  # the end before
        self.target = self.space.tiny if aims.is_default else pick(aims.target)
        self.was_flat_above = self.was_flat_below = self.is_rounded  # on that side of 0
        self.active = self.active & (self.xp.abs(self.fb) > self.target)
        self._stop()

    def outcome(self) -> _State:
        return _State(Bracket(self.a, self.fa, self.b, self.fb, self.is_rounded), self.nit)

    def advance(self) -> None:
        layout, xp, x = self.layout, self.xp, self._next()
        f = self.group.evaluate(x := x if layout.everyone(self.active) else xp.where(self.active, x, self.a))
        self.active = self.active & ~xp.isnan(f)
        if not layout.everyone(self.active):
            x, f = xp.where(self.active, x, self.a), xp.where(self.active, f, self.fa)
        is_alike = (f > 0) == (self.fa > 0)
        self.c, self.b = xp.where(is_alike, self.a, self.b), xp.where(is_alike, self.b, self.a)
        self.fc, self.fb = xp.where(is_alike, self.fa, self.fb), xp.where(is_alike, self.fb, self.fa)
        self.a, self.fa, self.nit = x, f, self.nit + xp.astype(self.active, self.nit.dtype)
        self._watch_for_stairs()
        self._stop()

    def _stop(self) -> None:
        is_closed = _is_closed(self.problem, self.a, self.b, self.width)
        is_done = (self.xp.abs(self.fa) <= self.target) | self.is_rounded | is_closed
        self.active = self.active & ~is_done & (self.nit < self.maxiter)

    def _next(self) -> Array:
        xp, a, b, c, fa, fb, fc = self.xp, self.a, self.b, self.c, self.fa, self.fb, self.fc
        width, across, beyond = b - a, fb - fa, fb - fc
        xi, phi = width / (b - c), across / beyond
        x = a + fa / beyond * (width * (fc / across) - (c - a) * (fb / (fc - fa)))
        is_fit = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi) & xp.isfinite(x)
        low, high = xp.minimum(a, b), xp.maximum(a, b)
        x = xp.where(is_fit, x, self._middle(low, high, self.active & ~is_fit))
        margin = self.width / 4  # a step this short crosses a root that an end has all but reached
        return xp.minimum(xp.maximum(x, low + margin * xp.abs(low)), high - margin * xp.abs(high))

    def _middle(self, low: Array, high: Array, needs: Array) -> Array:
        """Of the numbers between the ends, more or less. Towards 0 it takes ever longer strides."""
        xp, layout, middle, far = self.xp, self.layout, low / 2 + high / 2, self.xp.maximum(-low, high)
        if not layout.anyone(is_extreme := needs & ((far > _WIDE * self.size) | (_WIDE * far < self.size))):
            return middle
        near = xp.maximum(xp.maximum(low, -high), xp.minimum(self.size, far * (far / self.size)))
        geometric = xp.sign(middle) * xp.sqrt(layout.at_least(near, self.space.tiny)) * xp.sqrt(far)
        geometric = self.space.only((low >= 0) | (high <= 0), geometric)
        return xp.where(is_extreme & (_WIDE * near < far), geometric, middle)

    def _watch_for_stairs(self) -> None:
        """F may be flat on both sides of a step that is a rounding of its range, as after cancellation."""
        layout, space, xp = self.layout, self.space, self.xp
        if layout.anyone(is_flat := self.active & (self.fa == self.fc)):
            is_flat = is_flat & (xp.abs(self.a - self.c) > space.eps_3_4 * xp.abs(self.a))
            self.was_flat_above = self.was_flat_above | (is_flat & (self.fa > 0))
            self.was_flat_below = self.was_flat_below | (is_flat & (self.fa < 0))
        if not layout.anyone(is_step := self.active & self.was_flat_above & self.was_flat_below):
            return
        if layout.anyone(is_step := is_step & _is_closed(self.problem, self.a, self.b, accuracy(space))):
            self.swing = self._range() if self.swing is None else self.swing
            is_slight = xp.abs(self.fb - self.fa) <= space.eps_3_4 * self.swing
            self.is_rounded = self.is_rounded | (is_step & is_slight)

    def _range(self) -> Array:
        xp, box, x0 = self.xp, self.group.box, self.group.pick(self.problem.x0)
        ends = [x0 - _REACH * self.size, x0 + _REACH * self.size]
        if box:
            ends = [xp.where(xp.isfinite(b), b, end) for b, end in zip((box.lower, box.upper), ends)]
        return xp.maximum(*(self.layout.finite(xp.abs(self.group.evaluate(end))) for end in ends))


def _is_closed(problem: Problem, a: Array, b: Array, width: float) -> Array:
    space, xp = problem.layout.space, problem.layout.xp
    return xp.abs(b - a) <= width * xp.abs(a) + space.tiny / space.eps


class Bracketed(NamedTuple):
    """`ends` are of use where `is_found`. Any that is not `is_root` may yet pass the termination test."""

    ends: Ends
    is_found: Array
    is_root: Array
    is_hopeless: Array  # |F| is least on a plateau that reaches a bound, where any descent would end


def bracketed(problem: Problem, aims: Aims, start: Ends, mask: Array) -> Bracketed:
    """The last digits are often noise, and are sought only where they may matter."""
    layout, space, xp = problem.layout, problem.layout.space, problem.layout.xp
    found = Search(problem, mask, aims.last_evaluation).solve()
    state, ends, is_found, is_root = _State(found, start.nit), start, found.a != found.b, mask & False
    for width in (space.eps_3_4, 4 * space.eps)[not aims.is_default :]:
        if not layout.anyone(is_open := is_found & ~is_root):
            break
        state = _Chandrupatla(problem, aims, state, is_open, width).solve()
        a, fa, b, fb, is_rounded = state.bracket
        is_better, jump = xp.abs(fa) < xp.abs(fb), xp.abs(fb - fa)
        x, f, other = (
            xp.where(is_better, a, b),
            xp.where(is_better, fa, fb),
            xp.maximum(xp.abs(fa), xp.abs(fb)),
        )
        norm = xp.abs(f)
        ends = Ends(
            x, f, norm, (x - a) + (x - b), other, norm / jump, start.inverse_norm, start.largest, state.nit
        )
        is_root = is_root | (
            is_open & ((is_rounded | (norm <= space.tiny)) if aims.is_default else norm <= aims.target)
        )
        if aims.is_default and layout.anyone(
            is_open := is_open & ~is_root & _is_closed(problem, a, b, width)
        ):
            is_root = is_root | _is_continuous(problem, ends, jump, is_open)
    return Bracketed(ends, is_found, is_root, mask & found.is_flat)


def _is_continuous(problem: Problem, ends: Ends, jump: Array, mask: Array) -> Array:
    layout, group = problem.layout, Group(problem, mask)
    x, f, jump, flags = map(group.pick, (ends.x, ends.f, jump, mask))
    change = layout.finite(group.change(x, f, layout.space.sqrt_eps * x, flags))
    return group.put(mask, flags & (_CONTINUOUS * jump <= layout.xp.abs(change)))
