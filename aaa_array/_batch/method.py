"""What the methods of a batch have in common: each member's point, and when that member stops."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._methods.line_search import STEP_LIMIT
from .._problem.point import Point
from .._termination.accuracy import FEW, estimate, inverse_norm
from .._termination.probes import Probes
from .._termination.subject import History, Secant
from .._vectors.arrays import Array
from .lockstep import Lockstep
from .problem import GroupSubject, Problem

# Once its residual is small, a member may idle for this many steps, and for one in this many of its moves.
_IDLE = 4
# A fall in |F| by eps to this power, with x still on the move, may be a runaway, and outwears the scales.
_FALL = 1.5
# An error below this share of eps^(3/4) leaves each equation at the level of rounding.
_EXACT = 0.1


class Ends(NamedTuple):
    """Where each member's attempt ended, and how it got there."""

    x: Array
    f: Array
    norm: Array
    step: Array  # the last one
    before: Array  # |F| before it
    ratio: Array  # the merit, over the change that the step made in it
    inverse_norm: Array  # the most that the steps have shown of it
    largest: Array  # the most that each unknown has been
    nit: Array


@dataclass(frozen=True)
class Aims:
    """`target` bounds |F|. With `is_default` x must be accurate too, or below `vanished`."""

    target: Array
    vanished: Array
    is_default: bool
    maxiter: int
    last_evaluation: float  # for steps. Any after it are kept for the termination test.
    memory: int
    repeats: int = 0  # of this attempt so far


class Trial(NamedTuple):
    x: Array
    f: Array
    g: Array  # the scaled F
    merit: Array
    step: Array  # as the bounds left it


class Patience(NamedTuple):
    """A member is stuck unless it cuts its merit to the share `gain` within so many `trials`."""

    gain: float
    trials: int


class BatchMethod(Lockstep):
    """Steps work on rows * F, whose norm is the merit, and on x / columns."""

    accuracy = 1e-8  # of x as a whole, that is cheap enough to go on to in double precision
    reach: Array = None  # the limit on a step, as a multiple of x
    typical_length: Array

    def __init__(self, problem: Problem, aims: Aims, ends: Ends, mask: Array, patience: Patience) -> None:
        super().__init__(problem, ends, mask, aims.last_evaluation)
        self.aims, self.patience, pick = aims, patience, self.group.pick
        self.x, self.f, self.norm, self.step, self.before, self.ratio, *rest = pick(ends)
        self.inverse_norm, self.largest, self.nit = rest
        self.target, self.vanished = pick(aims.target), pick(aims.vanished)
        self.digit_x, self.digit_norm = self.x, self.norm  # when the last digit was gained
        self.first = self.columns = self.layout.at_least(self.norm, self.space.tiny)
        self.scale_rows(1 / self.first)

    def rescale(self, is_own: bool) -> None:
        """Measure each equation by its terms, and each unknown by its own size or else by the same.

        The latter keeps the spectrum of J.
        """
        layout, width, sizes = self.layout, self.space.sqrt_eps, self.problem.sizes(self.x)
        probes = Probes(
            GroupSubject(self.group, self.aims.target), Point(self.x, self.f, self.norm, self.merit)
        )
        terms = sum(probes.moved(width * sizes, self.active) for _ in range(2)) / width
        terms = layout.positive(terms + self.xp.abs(self.f))
        self.columns = layout.positive(sizes) if is_own else terms
        self.scale_rows(1 / terms)

    def scale_rows(self, rows: Array) -> None:
        self.rows, self.g = rows, rows * self.f
        self.mark = self.merit = self.layout.norm(self.g)
        self.idle = self.xp.zeros_like(self.merit)

    @property
    def size(self) -> Array:
        """|x / columns|, or at x = 0 that of a unit vector."""
        size = self.layout.norm(self.x / self.columns)
        return self.layout.where(size > 0, size, 1 / self.layout.peak(self.columns))

    def outcome(self) -> Ends:
        norm = self.layout.safe_norm(self.f)
        path = self.step, self.before, self.ratio, self.inverse_norm, self.largest, self.nit
        return Ends(self.x, self.f, norm, *path)

    def share(self, step: Array) -> Array:
        """That of a step which its limit lets through. x counts as no smaller than at the start, up to 1."""
        layout = self.layout
        if self.reach is None:
            self.typical_length = layout.at_most(
                layout.positive(layout.peak(self.group.pick(self.problem.x0))), 1.0
            )
            self.reach = self.xp.full_like(self.merit, STEP_LIMIT)
        size = self.xp.maximum(layout.peak(self.x), self.typical_length)
        return layout.at_least(layout.at_most(self.reach * size / layout.peak(step), 1.0), self.space.eps_3_4)

    def widen(self, is_borne_out: Array) -> None:
        """The limit grows while it alone holds back steps that gain as predicted."""
        self.reach = self.layout.where(is_borne_out, self.reach * STEP_LIMIT, STEP_LIMIT)

    def attempt(self, step: Array) -> Trial:
        x = self.group.moved(self.x, step, self.active)
        g = self.rows * (f := self.group.evaluate(x))
        merit = self.layout.finite(self.layout.norm(g), math.inf)
        return Trial(x, f, g, merit, x - self.x if self.group.box else step)

    def change(self, shift: Array, mask: Array) -> Array:
        """That in the scaled F."""
        return self.rows * self.group.change(self.x, self.f, shift, mask)

    def move(self, moves: Array, trial: Trial, counts: Array = None) -> None:
        """Some members take the trial, whose arrays it may change. Those then done, or stuck, stop.

        It tries the patience of all, or of those in `counts`.
        """
        layout, xp, aims = self.layout, self.xp, self.aims
        x, f, g, merit, step = trial
        moves, last, norm = moves & self.active, self.merit, self.norm
        if layout.everyone(moves):
            self.x, self.f, self.g, self.step, self.merit, self.before = x, f, g, step, merit, norm
        else:
            stays, pairs = ~moves, ((x, self.x), (f, self.f), (step, self.step), (merit, last))
            self.x, self.f, self.step, self.merit = (self.space.overwritten(a, stays, b) for a, b in pairs)
            self.g, self.before = self.rows * self.f, layout.where(moves, norm, self.before)
        self.ratio = layout.where(moves, self.merit / xp.abs(last - self.merit), self.ratio)
        self.nit = self.nit + xp.astype(moves, self.nit.dtype)
        self.norm = self.first * layout.norm(self.f / self.first)
        self.largest = xp.maximum(self.largest, self.problem.sizes(self.x))
        if aims.is_default and layout.n > FEW and not aims.repeats:
            self._note_digit()
        is_done = self.norm <= self.target
        has_gained = self.merit < self.patience.gain * self.mark
        self.mark = layout.where(has_gained, self.merit, self.mark)
        self.idle = (self.idle + (1 if counts is None else layout.number(counts))) * layout.number(
            ~has_gained
        )
        if aims.is_default and layout.anyone(is_done & self.active):
            is_idle = self.idle > _IDLE + layout.number(self.nit) / _IDLE
            has_fallen = self.norm <= self.space.eps**_FALL * self.first
            is_done &= (moves & self._is_accurate()) | is_idle | has_fallen
        self.active = self.active & ~is_done & (self.idle <= self.patience.trials) & (self.nit < aims.maxiter)

    def _note_digit(self) -> None:
        layout, before = self.layout, self.digit_norm
        if layout.anyone(has_gained := self.norm < before / 10):
            found = inverse_norm(layout, self.x - self.digit_x, before, self.norm, self.target)
            self.inverse_norm = layout.where(
                has_gained & (found > self.inverse_norm), found, self.inverse_norm
            )
            self.digit_x = layout.where(has_gained, self.x, self.digit_x)
            self.digit_norm = layout.where(has_gained, self.norm, before)

    def _is_accurate(self) -> Array:
        """Whether x seems accurate enough for the termination test."""
        layout, space, sizes = self.layout, self.space, self.problem.sizes(self.x)
        history = History(
            (Secant(self.step, self.ratio, self.before),), self.largest, 0.0, self.inverse_norm * self.norm
        )
        error, is_negligible = estimate(layout, sizes, history), sizes <= self.vanished
        exact = _EXACT * space.eps_3_4
        if self.aims.repeats:  # the usual accuracy was not enough
            return layout.all(is_negligible | (error.errors <= exact * sizes))
        is_exact = (error.is_small & (error.relative <= exact)) | layout.all(is_negligible)
        # In single precision a probe is too rough for some of many equations, which must then be rounded.
        return (
            is_exact
            if space.is_single
            else is_exact | (error.is_each_small & (error.relative <= self.accuracy))
        )
