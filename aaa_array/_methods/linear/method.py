"""The default method on A x = b: corrections, each checked by its true residual."""

import math

from ..._driver.examiner import LinearExaminer
from ..._driver.run import Run
from ..._driver.verdict import Ending
from ..._factors.lowrank import inverse_model
from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.gate import RESIZES
from ..._problem.preconditioners import Preconditioner
from ..._problem.scaling import BAD_SPREAD, matrix_scales, spread
from ..._problem.system import LinearSystem, Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, compose, is_identity
from .correction import Correction

# The residual has stalled when the second half of the updates, at least this many, gained next to nothing.
_STALL_UPDATES, _STALL_SHARE = 500, 0.998
# An incomplete factorisation that needs more updates than this for one digit is not helping.
# Stalls are looked for at the same interval.
_ILU_PATIENCE = 60
# Corrections in a row that may fail to halve the true residual.
_STRIKES = 2
# Modes stop being carried over after this many solves in a row that were this much slower than the first.
_SETBACKS, _SETBACK_RATIO = 2, 1.15


class LinearMethod:
    """It keeps its memory from one right-hand side to the next. With `adapt`, that may shrink."""

    def __init__(self, preconditioner: Preconditioner, limit: int, adapt: bool, guarded: bool) -> None:
        self.preconditioner, self.limit, self.adapt, self.guarded = preconditioner, limit, adapt, guarded
        self.memory: Memory | None = None
        self._cold_cost, self._setbacks, self._was_scaled = 0.0, 0, False

    def __call__(self, run: Run) -> None:
        memory = self.memory = self.memory or Memory(run.space, self.limit)
        was_scaled, self._was_scaled = self._was_scaled, False
        if self._setbacks < _SETBACKS and not was_scaled:
            memory.keep_slow_modes()
        else:
            memory.clear()
        try:
            self._solve(run, memory)
        finally:
            self._judge_reuse(run)

    def _judge_reuse(self, run: Run) -> None:
        """Modes that cover only part of an indefinite spectrum can slow a solve down. Count such solves."""
        if 0 < run.gate.best.norm < 0.1 * run.start.norm:
            cost = run.nit / (math.log(run.start.norm) - math.log(run.gate.best.norm))
            self._cold_cost = self._cold_cost or cost
            if self._setbacks < _SETBACKS:
                self._setbacks = self._setbacks + 1 if cost > _SETBACK_RATIO * self._cold_cost else 0

    def _solve(self, run: Run, memory: Memory) -> None:
        gate, examiner, preconditioner = run.gate, run.examiner, self.preconditioner
        assert isinstance(examiner, LinearExaminer)
        point, strikes, matrix = run.start, 0, jacobian_at(gate, run.start)
        tolerance = examiner.target if point.norm > examiner.target else point.norm / (2 * examiner.excess)
        while True:
            if preconditioner.refresh(matrix):
                memory.clear()
            trial, ending = self._correct(run, point, memory, matrix, tolerance)
            if ending in (Ending.CALLBACK, Ending.MAXITER):
                run.finish(ending)
            is_poor = not trial.merit < 0.5 * point.merit
            strikes = strikes + 1 if is_poor else 0
            point = trial if trial.merit < point.merit else point
            is_stuck = ending is not None or strikes >= _STRIKES
            if (ending or is_poor) and preconditioner.can_strengthen:
                preconditioner.strengthen()
            elif (is_stuck or examiner.is_hiding) and self._rescale(run, point, is_stuck):
                point, strikes = gate.weigh(point), 0
                memory.clear()
            elif is_stuck:
                run.review(point, is_final=True)
                run.finish(ending or Ending.STALLED)
            tolerance = self._next_tolerance(run, point, examiner)
            # The recurrence may have drifted from the true residual. Go on from that, with true images.
            memory.keep_slow_modes()
            memory.refresh(self._operator(run, matrix)[0].apply)

    @staticmethod
    def _next_tolerance(run: Run, point: Point, examiner: LinearExaminer) -> float:
        if not is_identity(run.gate.rows):
            return math.sqrt(run.space.eps) * point.merit
        aim = examiner.target if point.norm > examiner.target else point.norm / examiner.excess
        return max(aim / 2, run.space.loose * point.norm)

    def _rescale(self, run: Run, point: Point, is_stuck: bool) -> bool:
        """Weigh each equation by its terms, unless a stall is not for want of that."""
        system, gate = run.system, run.gate
        assert isinstance(system, LinearSystem)
        if (
            not system.matrix.entries
            or gate.rescalings >= RESIZES
            or (is_stuck and gate.rescalings and run.examiner.spare)
        ):
            return False
        rows, columns = matrix_scales(system, point, is_first=not gate.rescalings)
        is_uneven = (
            is_identity(gate.rows) and max(spread(run.space, v) for v in (rows, columns)) >= BAD_SPREAD
        )
        is_cheap = gate.rescalings > 0 and self.limit == run.space.total
        if point.norm > run.examiner.target and not (is_uneven or is_cheap):
            return False
        self._was_scaled = True
        gate.rescale(1 / rows, columns)
        return True

    def _operator(self, run: Run, matrix: Map) -> tuple[Map, Map]:
        """R A P, and P."""
        right = run.gate.right(self.preconditioner.current)
        return compose(run.gate.rows, compose(matrix, right)), right

    def _correct(
        self, run: Run, point: Point, memory: Memory, matrix: Map, tolerance: float
    ) -> tuple[Point, Ending | None]:
        """Update until the recurrence meets the tolerance. Returns the new point, and any other ending."""
        (operator, right), rows = self._operator(run, matrix), run.gate.rows
        run.use_model(Deferred(run.space, lambda: compose(inverse_model(memory, right), rows)))
        adapt = self.adapt and is_identity(right)
        correction = Correction(memory, operator.apply, -rows.apply(point.f), point.merit, adapt)

        def iterate(least: bool = True) -> tuple[Array, float]:
            step, norm = correction.least_step() if least else correction.galerkin_step()
            return point.x + right.apply(step), norm

        run.on_interrupt(lambda: iterate()[0])
        examiner = run.examiner
        assert isinstance(examiner, LinearExaminer)
        ending, first, unweigh = None, run.nit, point.norm / point.merit
        is_shown = run.controls.callback is not None or not self.guarded
        while True:
            while not (ending or correction.is_exhausted or correction.has_reached(tolerance)):
                correction.update()
                x, norm = iterate(self.guarded) if is_shown else (None, correction.residual_norm)
                ending = self._count(run, unweigh * norm, x, first, correction.is_finite)
            trial = run.gate.evaluate(iterate()[0])
            run.confirm(trial)
            # If only some equation falls short, the same solve goes on, and loses nothing.
            is_on_course = (
                trial.norm <= examiner.target and trial.merit <= tolerance and not examiner.is_hiding
            )
            if ending or correction.is_exhausted or not is_on_course:
                run.on_interrupt(None)
                return trial, ending
            tolerance = trial.merit / (2 * examiner.excess)

    def _count(self, run: Run, norm: float, x: Array, first: int, is_finite: bool) -> Ending | None:
        """Record an update of the correction that began at iteration `first`."""
        if run.count("tangent", norm, x):
            return Ending.CALLBACK
        if run.nit >= run.controls.maxiter:
            return Ending.MAXITER
        if not is_finite:
            return Ending.DIVERGED
        is_due = (run.nit - first) % _ILU_PATIENCE == 0
        return Ending.STALLED if is_due and self._has_stalled(run, run.history[first:]) else None

    def _has_stalled(self, run: Run, history: list[float]) -> bool:
        if self.preconditioner.can_strengthen or run.examiner.spare:
            return min(history) > 0.1 * min(history[:-_ILU_PATIENCE])
        half = len(history) // 2
        return half >= _STALL_UPDATES and min(history[half:]) > _STALL_SHARE * min(history[:half])
