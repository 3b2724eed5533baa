"""The default method on A x = b: corrections, each checked by its true residual."""

import math
from collections.abc import Callable

from ..._driver.examiner import LinearExaminer
from ..._driver.run import Finished, Run
from ..._driver.verdict import Ending
from ..._factors.lowrank import inverse_model
from ..._factors.memory import KEPT_FOR_MANY, KEPT_ONCE, Memory
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._problem.gate import RESIZES
from ..._problem.point import Point
from ..._problem.scaling import BAD_SPREAD, matrix_scales, spread
from ..._problem.system import LinearSystem
from ..._vectors.maps import Deferred, Map, compose, is_identity
from .pace import Course, Pace
from .singular import null_vector
from .watch import STALL_SHARE, Lows, Probation

# The numbers that are read between two looks for Ctrl-C: some hundredths of a second.
_CALL_WORK = 1e8
# Corrections in a row that may fail to halve the true residual.
_STRIKES = 2
# Modes stop being carried over after this many solves in a row that were no quicker than the first.
_SETBACKS = 2
# A smaller memory cannot spare half of itself for them.
_ROOMY = 16


class LinearMethod:
    """It keeps its memory from one right-hand side to the next, for as long as that pays.

    `make_pace` says what else it may use, given whether modes are to be carried.
    """

    def __init__(
        self,
        preconditioner: Preconditioner,
        limit: int,
        make_pace: Callable[[Run, bool], Pace],
        guarded: bool,
        is_reused: bool,
    ) -> None:
        self.preconditioner, self.limit, self.guarded = preconditioner, limit, guarded
        self._setbacks = 0 if is_reused else _SETBACKS
        self._make_pace = lambda run: make_pace(run, self._setbacks < _SETBACKS)
        self.memory: Memory | None = None
        self._cold_cost, self._was_scaled = 0.0, False

    def __call__(self, run: Run) -> None:
        pace, carries = self._make_pace(run), self._setbacks < _SETBACKS
        share = KEPT_FOR_MANY if carries and self.limit >= _ROOMY else KEPT_ONCE
        if self.memory is None or self.memory.share != share:
            self.memory = None
            self.memory = Memory(run.space, self.limit, share)
        memory, was_scaled, self._was_scaled = self.memory, self._was_scaled, False
        if carries and not was_scaled:
            memory.keep_slow_modes()
        else:
            memory.clear()
        try:
            self._solve(run, memory, pace)
        finally:
            self._judge_reuse(run)

    def _judge_reuse(self, run: Run) -> None:
        """Modes that cover only part of an indefinite spectrum can slow a solve down. Count such solves."""
        if 0 < run.gate.best.norm < 0.1 * run.start.norm:
            cost = run.nit / (math.log(run.start.norm) - math.log(run.gate.best.norm))
            self._cold_cost = self._cold_cost or cost
            if self._setbacks < _SETBACKS:
                self._setbacks = self._setbacks + 1 if cost > self._cold_cost else 0

    def _solve(self, run: Run, memory: Memory, pace: Pace) -> None:
        gate, examiner, preconditioner = run.gate, run.examiner, self.preconditioner
        assert isinstance(examiner, LinearExaminer)
        point, strikes, matrix = run.start, 0, jacobian_at(gate, run.start)
        tolerance = examiner.target if point.norm > examiner.target else point.norm / (2 * examiner.excess)
        suspect = None  # the M with which a null vector was last looked for
        while True:
            if preconditioner.refresh(matrix):
                memory.clear()
            course = self._begin(run, point, memory, pace, matrix)
            trial, ending = self._correct(run, point, course, tolerance)
            if ending in (Ending.CALLBACK, Ending.MAXITER):
                run.finish(ending)
            is_poor = not trial.merit < 0.5 * point.merit
            is_flat = not trial.merit < STALL_SHARE * point.merit
            point = trial if trial.merit < point.merit else point
            is_failing = bool(ending) or (is_poor and course.is_plain and not course.has_changed)
            if (
                is_failing
                and (is_flat or not preconditioner.is_replaced)
                and suspect is not preconditioner.current
            ):
                suspect = preconditioner.current
                self._end_if_singular(run, point, memory, matrix)
            if is_failing and self._gives_up(run, point):
                strikes, pace = 0, self._make_pace(run)
                continue
            has_failed = not course.is_plain and (is_poor or course.solver.is_exhausted)
            if has_failed:
                pace.drop()
            if has_failed or course.has_changed:  # the full memory has the last word
                memory.clear()
                continue
            strikes = strikes + 1 if is_poor else 0
            is_stuck = ending is not None or strikes >= _STRIKES
            if (is_stuck or examiner.is_hiding) and self._rescale(run, point, is_stuck):
                point, strikes, pace = gate.weigh(point), 0, self._make_pace(run)
                memory.clear()
            elif is_stuck:
                run.review(point, is_final=True)
                run.finish(ending or Ending.STALLED)
            tolerance = self._next_tolerance(run, point, examiner)
            # The recurrence may have drifted from the true residual. Go on from that, with true images.
            memory.keep_slow_modes()
            memory.refresh(compose(gate.rows, compose(matrix, gate.right(preconditioner.current))))

    def _end_if_singular(self, run: Run, point: Point, memory: Memory, matrix: Map) -> None:
        """The updates drift along a null vector, or M turns the residual into one. Take the drift out."""
        space, gate = run.space, run.gate
        if point.norm <= max(run.examiner.target, math.sqrt(space.eps) * run.start.norm):
            return

        def begin(start: Point) -> Course:
            memory.clear()
            return self._begin(run, start, memory, self._make_pace(run), matrix)

        drift = gate.best.x - run.start.x
        guess = drift + self.preconditioner.current.apply(space.copy(point.f))
        if (z := null_vector(run, matrix, guess, begin)) is not None:
            gate.best = run.start
            run.confirm(gate.evaluate(run.start.x + drift - space.dot(z, drift) * z))
            run.finish(Ending.SINGULAR)

    def _gives_up(self, run: Run, point: Point) -> bool:
        """Move on to another M, unless this one has failed only because the residual is down to rounding."""
        if self.preconditioner.name and not self.preconditioner.is_replaced:
            run.review(point)
        return self.preconditioner.give_up()

    def _begin(self, run: Run, point: Point, memory: Memory, pace: Pace, matrix: Map) -> Course:
        rows, right = run.gate.rows, run.gate.right(self.preconditioner.current)
        run.use_model(right)  # lets go of the course before
        course = Course(pace, memory, compose(rows, matrix), right, -rows.apply(point.f), point.merit)
        run.use_model(Deferred(run.space, lambda: compose(inverse_model(course.factors(), right), rows)))
        return course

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

    def _correct(
        self, run: Run, point: Point, course: Course, tolerance: float
    ) -> tuple[Point, Ending | None]:
        """Update until the recurrence meets the tolerance. Returns the new point, and any other ending."""
        run.on_interrupt(lambda: point.x + course.step()[0])
        examiner = run.examiner
        assert isinstance(examiner, LinearExaminer)
        ending, unweigh, lows = None, point.norm / point.merit, Lows(run)
        probation = Probation(run, self.preconditioner, course, tolerance)
        is_shown = run.controls.callback is not None or not self.guarded
        most = 1 if is_shown else max(int(_CALL_WORK / course.update_work), 1)
        while True:
            while not (ending or course.has_ended(tolerance)):
                due = math.ceil(min(lows.due, max(probation.due, 1)))
                norms, x = course.update(min(most, run.controls.maxiter - run.nit, due), tolerance), None
                if is_shown and norms:
                    step, norms[0] = course.step(self.guarded)
                    x = point.x + step
                if norms and run.count("tangent", [unweigh * norm for norm in norms], x):
                    ending = Ending.CALLBACK
                else:
                    ending = self._ending(run, course, lows, probation)
            trial = run.gate.evaluate(point.x + course.step()[0])
            try:
                run.confirm(trial)
            except Finished:
                course.close()
                raise
            # If only some equation falls short, the same solve goes on, and loses nothing.
            is_on_course = (
                trial.norm <= examiner.target and trial.merit <= tolerance and not examiner.is_hiding
            )
            if ending or course.has_changed or course.solver.is_exhausted or not is_on_course:
                run.on_interrupt(None)
                course.close()
                return trial, ending
            tolerance = trial.merit / (2 * examiner.excess)

    def _ending(self, run: Run, course: Course, lows: Lows, probation: Probation) -> Ending | None:
        if run.nit >= run.controls.maxiter:
            return Ending.MAXITER
        if not course.solver.is_finite:
            return Ending.DIVERGED
        if probation.has_failed():
            return Ending.STALLED
        return Ending.STALLED if lows.have_stalled(is_impatient=run.examiner.spare is not None) else None
