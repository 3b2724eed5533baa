"""The user's function on the whole batch, as a function on any group of its members."""

import math
from collections.abc import Callable
from typing import Any

from .._problem.box import COMPLEX_UNKNOWNS, Box
from .._problem.operators import Caller
from .._problem.point import Point
from .._termination.subject import Subject
from .._vectors.arrays import Array, is_complex, unmasked
from .._vectors.space import Space
from .layout import Layout

# Below this many entries an operation costs as much on few members as on all.
_WORTH_PICKING = 2**12


class Problem:
    """Complex members are held as their real parts and then their imaginary ones.

    `resting` has a row for each member, which the function gets while that member is not being tried.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        x0: Array,
        space: Space,
        call: Caller,
        is_map: bool,
        box: Box | None,
    ) -> None:
        self._fun, self._args, self._call, self.is_map = fun, args, call, is_map
        self.shape, self.count, self.user, self.nfev = tuple(x0.shape), x0.shape[0], space, 0
        self.maxfev: float = math.inf
        self._name = "the result of func" if is_map else "the result of fun"
        x = space.copy(space.adopt(x0, "x0"))
        value = self._value(space.copy(x))
        self.user = space = space.retyped(complex_=True) if is_complex(value.dtype) else space
        self.resting = self._real_rows(x)
        self.layout = layout = Layout(space.retyped(complex_=False), self.resting.shape[1])
        self.x0, value = layout.from_rows(self.resting), layout.from_rows(self._real_rows(value))
        self.f0 = self.x0 - value if is_map else value
        self.first = layout.safe_norm(self.f0)
        if box and space.is_complex:
            raise ValueError(COMPLEX_UNKNOWNS)
        self.bounds = box and [
            layout.from_rows(self._real_rows(side)) if side.ndim else side for side in (box.lower, box.upper)
        ]

    @property
    def is_spent(self) -> bool:
        return self.nfev >= self.maxfev

    def _value(self, x: Array) -> Array:
        user = self.user
        self.nfev += 1
        value = unmasked(self._call(self._fun, user.hand_over(x, self.shape), *self._args))
        value = user.take_in(value, self._name)
        if tuple(value.shape[:1]) != self.shape[:1] or math.prod(value.shape) != user.size:
            raise ValueError(
                f"{self._name} has shape {tuple(value.shape)}, but x0 has shape {self.shape}. The first axis "
                "of both runs over the members."
            )
        return value

    def _real_rows(self, value: Array) -> Array:
        user, xp = self.user, self.user.xp
        if is_complex(value.dtype) and not user.is_complex:  # outside the domain on which F is real
            value = xp.where(xp.imag(value) == 0, xp.real(value), math.nan)
        rows = xp.reshape(user.cast(value), (self.count, -1))
        return xp.concat((xp.real(rows), xp.imag(rows)), axis=1) if user.is_complex else rows

    def joined(self, rows: Array) -> Array:
        """Real rows in the user's field."""
        if not self.user.is_complex:
            return rows
        half = rows.shape[1] // 2
        return self.user.cast(rows[:, :half]) + 1j * self.user.cast(rows[:, half:])

    def sizes(self, v: Array) -> Array:
        """The moduli of the unknowns or of the equations. Both parts of a complex one have the same."""
        xp, layout = self.user.xp, self.layout
        if not self.user.is_complex:
            return xp.abs(v)
        return xp.hypot(v, xp.roll(v, layout.n // 2, axis=layout.axis))

    def rows_at(self, rows: Array) -> Array:
        """The function's values, perhaps in its own buffer. It may overwrite `rows`."""
        return self._real_rows(self._value(self.joined(rows)))


class Group:
    """All the members, or those of a mask if to leave out the others saves time."""

    def __init__(self, problem: Problem, mask: Array) -> None:
        self.problem, self.layout, self.index = problem, problem.layout, None
        self.size = problem.count
        if self.would_shrink(mask):
            self.index = self.layout.indices(mask)
            self.size = self.index.shape[0]
        sides = [self.pick(side) if side.ndim else side for side in problem.bounds or ()]
        self.box = Box(self.layout.space, *sides) if sides else None

    def would_shrink(self, mask: Array) -> bool:
        space = self.layout.space
        if space.compiles_shapes or self.size * self.layout.n < _WORTH_PICKING:
            return False
        return 0 < 2 * space.count(mask) <= self.size

    def pick(self, whole: Any) -> Any:
        """The group's part of an array over all the members, or of a named tuple of them."""
        return whole if self.index is None else self.layout.picked(whole, self.index)

    def put(self, whole: Any, part: Any) -> Any:
        """A new one over all the members, with `part` for those of the group."""
        if self.index is None:
            return part
        if isinstance(whole, tuple):
            return type(whole)(*map(self.put, whole, part))
        return self.layout.space.replaced(whole, self.index, part, self.layout.member_axis)

    def moved(self, x: Array, step: Array, mask: Array) -> Array:
        """Where a step ends. It is turned back at the bounds."""
        end = self._sum(x, step, mask)
        return self.box.land(x, end) if self.box else end

    def clipped(self, x: Array, shift: Array, mask: Array) -> Array:
        """The same, but it stops at them."""
        end = self._sum(x, shift, mask)
        return self.box.clip(end) if self.box else end

    def change(self, x: Array, f: Array, shift: Array, mask: Array) -> Array:
        """F(x + shift) - F(x). What would cross a bound is taken backwards, in an evaluation of its own."""
        layout, space, box, end = self.layout, self.layout.space, self.box, self._sum(x, shift, mask)
        if box is None or box.holds(end):
            return self.evaluate(end) - f
        shift = space.only(mask & layout.all(layout.xp.isfinite(shift)), shift)
        turned, change = box.turned(x, shift), 0 * f
        for sign, part in ((1, space.only(~turned, shift)), (-1, space.only(turned, -shift))):
            if layout.anyone(is_moved := layout.any(part != 0)):
                t = 1 / layout.at_least(layout.peak(box.excess(x, part)), 1.0)
                change = change + space.only(
                    is_moved, (self.evaluate(box.clip(x + t * part)) - f) * (sign / t)
                )
        return change

    def _sum(self, x: Array, step: Array, mask: Array) -> Array:
        """x + step for those of the mask. None is made NaN, on which the function might raise for all."""
        layout = self.layout
        moved = x + (step if layout.everyone(mask) else step * layout.number(mask))
        is_finite = layout.xp.isfinite(moved)
        return moved if layout.everyone(is_finite) else layout.where(layout.all(is_finite), moved, x)

    def evaluate(self, x: Array) -> Array:
        """F(x). It is NaN, which is evidence of nothing, outside the bounds and once maxfev is reached."""
        problem, layout = self.problem, self.layout
        if problem.is_spent:
            return x * math.nan
        if self.box and not self.box.holds(x):  # no method or probe can get past this
            is_inside = layout.all(self.box.is_within(x))
            return layout.where(
                is_inside, self.evaluate(layout.where(is_inside, x, self.pick(problem.x0))), math.nan
            )
        rows = layout.to_rows(x)
        if self.index is None:
            value = problem.rows_at(rows)
        else:
            value = problem.rows_at(layout.space.replaced(problem.resting, self.index, rows, -2))
            value = layout.space.picked(value, self.index, -2)
        return x - layout.from_rows(value) if problem.is_map else layout.from_rows(value)


class GroupSubject(Subject):
    """The members of a group share each evaluation. `unprobed` are those that maxfev left without one."""

    def __init__(self, group: Group, target: Array) -> None:
        self._group, self._problem, self.members = group, group.problem, group.layout
        x0, f0, first, self.target = map(
            group.pick, (self._problem.x0, self._problem.f0, self._problem.first, target)
        )
        self.start, self.is_map, self.unprobed = Point(x0, f0, first, first), self._problem.is_map, first < 0

    def sizes(self, v: Array) -> Array:
        return self._problem.sizes(v)

    def _note_if_spent(self, flags: Array) -> None:
        if self._problem.is_spent:
            self.unprobed = self.unprobed | flags

    def evaluate(self, x: Array, flags: Array) -> Point:
        self._note_if_spent(flags)
        norm = self.members.safe_norm(f := self._group.evaluate(x))
        return Point(x, f, norm, norm)

    def change(self, point: Point, shift: Array, flags: Array) -> Array:
        self._note_if_spent(flags)
        return self._group.change(point.x, point.f, shift, flags)
