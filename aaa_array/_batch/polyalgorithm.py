"""The attempts of a batch. Each is made on the members that are still open, and ends in the test of them."""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._termination.equations import Stall
from .._vectors.arrays import Array
from .anderson import Anderson
from .bracketing import bracketed
from .dense import Dogleg, FullStepDogleg
from .method import Aims, BatchMethod, Ends, Patience
from .newton_krylov import AttractedNewtonKrylov, NewtonKrylov
from .problem import Group, Problem
from .termination import tested

# Up to these n, all of J is the quickest way from the start; and is worth forming at all.
_TINY, WHOLE = 16, 100
# An attempt is repeated up to this often, with new scales, for members that are small yet do not pass.
_REPEATS = 4
# Anderson's steps give way below a digit in about 40 evaluations, or 80 on a map.
_QUICK, _QUICK_MAP, _PATIENT = Patience(0.3, 20), Patience(0.3, 40), Patience(0.8, 100)
# The other methods must gain a fifth from this many Js.
_JACOBIANS = 3


class Origin(enum.Enum):
    BEST = enum.auto()
    START = enum.auto()
    JUMP = enum.auto()


class Attempt(NamedTuple):
    """With `is_scaled`, each equation and each unknown counts on its own scale."""

    method: type[BatchMethod]
    patience: Patience
    origin: Origin = Origin.BEST
    is_scaled: bool = False


# A search for a change of sign, and Chandrupatla's method. It is for one unknown.
BRACKET = Attempt(BatchMethod, _PATIENT, Origin.START)


def attempts(n: int, memory: int, is_map: bool, is_bounded: bool) -> list[Attempt]:
    """Their order is fixed, so that no member's path depends on another's."""
    start, jump = Origin.START, Origin.JUMP
    patient, quick = Attempt(Anderson, _PATIENT), Attempt(Anderson, _QUICK_MAP if is_map else _QUICK)
    if n <= min(WHOLE, memory):
        patience = Patience(_PATIENT.gain, _JACOBIANS * (n + 1))
        opening, dogleg = [patient] if is_map else [quick] if n > _TINY else [], Attempt(Dogleg, patience)
        if n == 1 and is_bounded:  # without bounds, a search might pass over the root that is nearest
            return [*opening, BRACKET, dogleg]
        return [
            *opening,
            dogleg,
            *[BRACKET] * (n == 1),
            Attempt(FullStepDogleg, patience, start, is_scaled=True),
            Attempt(Dogleg, patience, jump, is_scaled=True),
        ]
    patience = Patience(_PATIENT.gain, _JACOBIANS + 1)
    return [
        quick,
        *([Attempt(AttractedNewtonKrylov, patience), patient] if is_map else []),
        Attempt(NewtonKrylov, patience),
        Attempt(NewtonKrylov, patience, is_scaled=True),
        Attempt(NewtonKrylov, patience, start, is_scaled=True),
    ]


class Polyalgorithm:
    """`best` holds each member's answer: the point that passed, or else that of least residual."""

    def __init__(self, problem: Problem, aims: Aims) -> None:
        self.problem, self.aims, self.layout = problem, aims, problem.layout
        layout, xp, norm = self.layout, self.layout.xp, problem.first
        self.is_finite = (norm < math.inf) & layout.all(xp.isfinite(problem.x0))
        self.passes, self.runs_away = self.is_finite & (norm <= aims.target), norm < 0
        nit = xp.zeros_like(norm, dtype=xp.int32)
        self.start = self.best = Ends(
            problem.x0,
            problem.f0,
            norm,
            xp.zeros_like(problem.x0),
            norm,
            xp.full_like(norm, math.inf),
            xp.zeros_like(norm),
            problem.sizes(problem.x0),
            nit,
        )
        self._is_hopeless = self.runs_away
        self._rng = np.random.default_rng(0)

    def solve(self) -> None:
        listed = attempts(self.layout.n, self.aims.memory, self.problem.is_map, bool(self.problem.bounds))
        for attempt in listed:
            if attempt is BRACKET:
                self._bracket()
            else:
                self._repeat(attempt)

    def _still_open(self, mask: Array) -> Array | None:
        mask = mask & ~self.passes & (self.best.nit < self.aims.maxiter)
        return mask if self.problem.nfev < self.aims.last_evaluation and self.layout.anyone(mask) else None

    def _repeat(self, attempt: Attempt) -> None:
        mask, ends = self.is_finite, None
        for repeat in range(_REPEATS + 1):
            if (mask := self._still_open(mask & ~self.runs_away & ~self._is_hopeless)) is None:
                break
            origin = ends or self._origin(attempt.origin, mask)
            ends = self._make(attempt, origin, mask, repeat)
            mask = mask & (ends.norm <= self.aims.target) & ((ends.norm < origin.norm / 2) | (repeat < 2))

    def _bracket(self) -> None:
        if (mask := self._still_open(self.is_finite)) is None:
            return
        start = self.start._replace(nit=self.best.nit)
        ends, mask, passes, self._is_hopeless = bracketed(self.problem, self.aims, start, mask)
        if self.aims.is_default and self.layout.anyone(mask & ~passes):
            found = tested(self.problem, self.aims, ends, mask & ~passes, Stall.ONE_METHOD)
            ends, passes = found.ends, passes | found.passes
        self._keep(ends, mask, passes)

    def _make(self, attempt: Attempt, origin: Ends, mask: Array, repeat: int) -> Ends:
        problem, layout, aims = self.problem, self.layout, self.aims
        if repeat:  # what seemed to vanish may only be small
            aims = replace(aims, vanished=layout.space.sqrt_eps * problem.sizes(origin.x), repeats=repeat)
        origin = origin._replace(nit=self.best.nit)
        method = attempt.method(problem, aims, origin, mask, attempt.patience)
        if repeat or attempt.is_scaled:
            method.rescale(is_own=attempt.is_scaled)
        stall = Stall.ALL_METHODS if repeat > 1 else Stall.ONE_METHOD
        ends, passes, runs_away = tested(problem, aims, method.solve(), mask, stall)
        self.runs_away = self.runs_away | runs_away
        self._keep(ends, mask, passes)
        return ends

    def _keep(self, ends: Ends, mask: Array, passes: Array) -> None:
        layout, self.passes = self.layout, self.passes | passes
        best, is_better = self.best, passes | (mask & (ends.norm < self.best.norm))
        if layout.everyone(is_better):
            self.best = ends
        else:
            self.best = Ends(*(layout.where(is_better, *pair) for pair in zip(ends, best, strict=True)))
            self.best = self.best._replace(nit=ends.nit)

    def _origin(self, origin: Origin, mask: Array) -> Ends:
        if origin is not Origin.JUMP:
            return self.best if origin is Origin.BEST else self.start
        layout, xp, group, start = self.layout, self.layout.xp, Group(self.problem, mask), self.start
        x = group.pick(self.best.x)
        sizes = layout.positive(xp.maximum(xp.abs(x), xp.abs(group.pick(start.x))))
        x = group.moved(x, sizes * layout.constant(self._rng.standard_normal(layout.n)), group.pick(mask))
        norm = layout.safe_norm(f := group.evaluate(x))
        x, f, norm = (
            group.put(old, layout.where((norm > 0) & (norm < math.inf), new, group.pick(old)))
            for old, new in ((start.x, x), (start.f, f), (start.norm, norm))
        )
        return start._replace(x=x, f=f, norm=norm)
