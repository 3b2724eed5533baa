"""What every kind of step has in common: each member's point, and when that member stops."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import array_api_compat as compat

from .._problem.gate import STRAIGHT
from .._vectors.arrays import Array
from .probes import Probes
from .problem import Group, Problem

# Once its residual is small, a member may idle for this many steps, and for one in this many of its moves.
_IDLE = 4
# A fall in |F| by eps to this power, with x still on the move, may be a runaway, and outwears the weights.
_FADED = 1.5


class Ends(NamedTuple):
    """Where each member's turn ended, and how it got there."""

    x: Array
    f: Array
    norm: Array
    step: Array  # the last one
    before: Array  # |F| before it
    is_settled: Array  # that step showed each unknown to be accurate, or to have vanished
    nit: Array


@dataclass(frozen=True)
class Aims:
    """`target` bounds |F|. With `is_strict` x must settle too, and an unknown below `vanished` may be 0."""

    target: Array
    vanished: Array
    is_strict: bool
    maxiter: int
    last_evaluation: float  # for steps. Any after it are kept for the verdict.
    memory: int
    is_repeat: bool = False  # until then, so may one that is negligible beside the largest


class Pace(NamedTuple):
    """A member is stuck unless it cuts its merit to the share `gain` within `patience` trials."""

    gain: float
    patience: int


class Stage:
    """Each attribute that is an array has an axis over the members of `group`, which shrinks as they stop.

    Steps work on rows * F, whose norm is the merit, and on x / columns.
    """

    accuracy = math.inf  # of x as a whole, that is cheap enough to go on to in double precision

    def __init__(self, problem: Problem, aims: Aims, ends: Ends, mask: Array, pace: Pace) -> None:
        self.pace = pace
        self.problem, self.layout, self.aims, self.ends = problem, problem.layout, aims, ends
        self.xp, self.space, self.group = self.layout.xp, self.layout.space, Group(problem, mask)
        pick = self.group.pick
        self.x, self.f, self.norm, self.step, self.before, self.is_settled, self.nit = map(pick, ends)
        self.active, self.target, self.vanished = map(pick, (mask, aims.target, aims.vanished))
        self.first = self.columns = self.layout.at_least(self.norm, self.space.tiny)
        self.reweigh(1 / self.first)

    def weigh(self, is_own: bool) -> None:
        """Measure each equation by its terms, and each unknown by its own size or else by the same.

        The latter keeps the spectrum of J.
        """
        layout, probes, sizes = self.layout, Probes(self.group, self.x, self.f), self.problem.sizes(self.x)
        terms = sum(probes.moved(self.active, probes.rtol * sizes) for _ in range(2)) / probes.rtol
        terms = layout.positive(terms + self.xp.abs(self.f))
        self.columns = layout.positive(sizes) if is_own else terms
        self.reweigh(1 / terms)

    def reweigh(self, rows: Array) -> None:
        self.rows, self.g = rows, rows * self.f
        self.mark = self.merit = self.layout.norm(self.g)
        self.idle = self.xp.zeros_like(self.merit)

    def advance(self) -> None:
        """A few evaluations for all."""
        raise NotImplementedError

    @property
    def size(self) -> Array:
        """|x / columns|, or at x = 0 that of a unit vector."""
        size = self.layout.norm(self.x / self.columns)
        return self.layout.where(size > 0, size, 1 / self.layout.peak(self.columns))

    @property
    def goes_on(self) -> bool:
        return self.problem.nfev < self.aims.last_evaluation and self.layout.anyone(self.active)

    def solve(self) -> Ends:
        while self.goes_on:
            self.shrink()
            self.advance()
        return self._report()

    def _report(self) -> Ends:
        norm = self.layout.safe_norm(self.f)
        parts = self.x, self.f, norm, self.step, self.before, self.is_settled, self.nit
        return Ends(*map(self.group.put, self.ends, parts))

    def shrink(self) -> None:
        if not self.group.would_shrink(self.active):
            return
        xp, self.ends = self.xp, self._report()
        kept = self.layout.indices(self.active)
        self.group = Group(self.problem, self.group.put(xp.zeros_like(self.ends.is_settled), self.active))
        for name, value in vars(self).items():
            if compat.is_array_api_obj(value):
                setattr(self, name, self.space.picked(value, kept, self.layout.member_axis))

    def attempt(self, step: Array) -> tuple[Array, Array, Array]:
        """F, the weighted F and the merit at the end of a step."""
        layout, self.trial = self.layout, self.group.moved(self.x, step, self.active)
        f = self.group.evaluate(self.trial)
        g = self.rows * f
        return f, g, layout.finite(layout.norm(g), math.inf)

    def move(self, moves: Array, step: Array, f: Array, g: Array, merit: Array, counts: Array = None) -> None:
        """Some members take the last attempt, whose arrays it may change. Those then done, or stuck, stop.

        The attempt tries the patience of all, or of those in `counts`.
        """
        layout, xp, aims = self.layout, self.xp, self.aims
        moves, last, norm = moves & self.active, self.merit, self.norm
        if layout.everyone(moves):
            self.x, self.f, self.g, self.step, self.merit, self.before = self.trial, f, g, step, merit, norm
        else:
            stays, pairs = ~moves, ((self.trial, self.x), (f, self.f), (step, self.step), (merit, last))
            self.x, self.f, self.step, self.merit = (self.space.overwritten(a, stays, b) for a, b in pairs)
            self.g, self.before = self.rows * self.f, layout.where(moves, norm, self.before)
        self.nit = self.nit + xp.astype(moves, self.nit.dtype)
        self.norm = self.first * layout.norm(self.f / self.first)
        is_done = self.norm <= self.target
        has_gained = self.merit < self.pace.gain * self.mark
        self.mark = layout.where(has_gained, self.merit, self.mark)
        self.idle = (self.idle + (1 if counts is None else layout.number(counts))) * layout.number(
            ~has_gained
        )
        if aims.is_strict and layout.anyone(is_done & self.active):
            is_settled, is_enough = self._has_settled(last)
            self.is_settled = (moves & is_settled) | (~moves & self.is_settled)
            is_idle = self.idle > _IDLE + layout.number(self.nit) / _IDLE
            is_faded = self.norm <= self.space.eps**_FADED * self.first
            is_done &= (moves & is_enough) | is_idle | is_faded
        self.active = self.active & ~is_done & (self.idle <= self.pace.patience) & (self.nit < aims.maxiter)

    def _has_settled(self, last: Array) -> tuple[Array, Array]:
        """Whether each unknown has, and whether it is time for a verdict.

        By the secant, the error left is the last step times the merit over its change.
        """
        layout, space, xp = self.layout, self.space, self.xp
        sizes, lengths = self.problem.sizes(self.x), xp.abs(self.step)
        ratio, peak, longest = (
            self.merit / xp.abs(last - self.merit),
            layout.peak(sizes),
            layout.peak(lengths),
        )
        is_whole = (longest * ratio <= math.sqrt(space.eps) * peak) & (longest <= space.loose * peak)
        is_negligible = sizes <= (
            self.vanished if self.aims.is_repeat else xp.maximum(self.vanished, space.tight * peak)
        )
        errors = lengths * ratio * layout.number(~is_negligible)
        is_settled = (is_whole & layout.all(errors <= space.loose * sizes)) | layout.all(is_negligible)
        exact = STRAIGHT * space.tight
        if self.aims.is_repeat:  # to have settled was not enough
            return is_settled, layout.all(errors <= exact * sizes)
        is_exact = is_whole & (longest * ratio <= exact * peak)
        # In single precision a probe is too rough for some of many equations, which must then be rounded.
        return is_settled, is_exact | layout.all(is_negligible) if space.is_single else is_exact | (
            is_settled & (longest * ratio <= self.accuracy * peak)
        )
