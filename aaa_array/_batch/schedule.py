"""The turns of a batch. Each goes to the members that are still open, and ends in a verdict on them."""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._vectors.arrays import Array
from .dense import BoldStage, DenseStage
from .problem import Group, Problem
from .secant import SecantStage
from .stage import Aims, Ends, Pace, Stage
from .tangent import AttractedStage, TangentStage
from .verdict import Judge

# Up to these n, all of J is the quickest way from the start; and is worth forming at all.
_TINY, WHOLE = 16, 100
# A turn is repeated up to this often, with new scales, for members whose residual is small but not sound.
_REPEATS = 4
# Secant steps give way below a digit in about 40 evaluations, or 80 on a map, whose last resort they are too.
_QUICK, _QUICK_MAP, _PATIENT = Pace(0.3, 20), Pace(0.3, 40), Pace(0.8, 100)
# The other stages must gain a fifth from this many Js.
_JACOBIANS = 3


class Origin(enum.Enum):
    BEST = enum.auto()
    START = enum.auto()
    JUMP = enum.auto()


class Row(NamedTuple):
    """With `is_weighed`, each equation and each unknown counts on its own scale."""

    stage: type[Stage]
    pace: Pace
    origin: Origin = Origin.BEST
    is_weighed: bool = False


def table(n: int, memory: int, is_map: bool) -> list[Row]:
    """docs/method.md shows the same table."""
    start, jump = Origin.START, Origin.JUMP
    patient, quick = Row(SecantStage, _PATIENT), Row(SecantStage, _QUICK_MAP if is_map else _QUICK)
    if n <= min(WHOLE, memory):
        pace = Pace(_PATIENT.gain, _JACOBIANS * (n + 1))
        return [
            *([patient] if is_map else [quick] if n > _TINY else []),
            Row(DenseStage, pace),
            Row(BoldStage, pace, start, is_weighed=True),
            Row(DenseStage, pace, jump, is_weighed=True),
        ]
    pace = Pace(_PATIENT.gain, _JACOBIANS + 1)
    return [
        quick,
        *([Row(AttractedStage, pace), patient] if is_map else []),
        Row(TangentStage, pace),
        Row(TangentStage, pace, is_weighed=True),
        Row(TangentStage, pace, start, is_weighed=True),
    ]


class Schedule:
    """`best` holds each member's answer: the point that passed, or else that of least residual."""

    def __init__(self, problem: Problem, aims: Aims) -> None:
        self.problem, self.aims, self.layout = problem, aims, problem.layout
        layout, xp, norm = self.layout, self.layout.xp, problem.first
        self.is_finite = (norm < math.inf) & layout.all(xp.isfinite(problem.x0))
        self.passes, self.runs_away = self.is_finite & (norm <= aims.target), norm < 0
        nit = xp.zeros_like(norm, dtype=xp.int32)
        self.start = self.best = Ends(
            problem.x0, problem.f0, norm, xp.zeros_like(problem.x0), norm, norm < 0, nit
        )
        self._rng = np.random.default_rng(0)

    def solve(self) -> None:
        for row in table(self.layout.n, self.aims.memory, self.problem.is_map):
            mask, ends = self.is_finite, None
            for repeat in range(_REPEATS + 1):
                mask = mask & ~self.passes & ~self.runs_away & (self.best.nit < self.aims.maxiter)
                if self.problem.nfev >= self.aims.last_evaluation or not self.layout.anyone(mask):
                    break
                origin = ends or self._origin(row.origin, mask)
                ends = self._take_turn(row, origin, mask, repeat > 0)
                mask = mask & (ends.norm <= self.aims.target) & ((ends.norm < origin.norm / 2) | (repeat < 2))

    def _take_turn(self, row: Row, origin: Ends, mask: Array, is_repeat: bool) -> Ends:
        problem, layout, aims = self.problem, self.layout, self.aims
        if is_repeat:  # what seemed to vanish may only be small
            aims = replace(
                aims, vanished=math.sqrt(layout.space.eps) * problem.sizes(origin.x), is_repeat=True
            )
        origin = origin._replace(is_settled=mask & False, nit=self.best.nit)
        stage = row.stage(problem, aims, origin, mask, row.pace)
        if is_repeat or row.is_weighed:
            stage.weigh(is_own=row.is_weighed)
        ends, passes, runs_away = Judge(problem, aims, stage.solve(), mask, self.aims.vanished).verdict()
        self.passes, self.runs_away = self.passes | passes, self.runs_away | runs_away
        best, is_better = self.best, passes | (mask & (ends.norm < self.best.norm))
        if layout.everyone(is_better):
            self.best = ends
        else:
            self.best = Ends(*(layout.where(is_better, *pair) for pair in zip(ends, best, strict=True)))
            self.best = self.best._replace(nit=ends.nit)
        return ends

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
