"""The default method on A x = b: iterative refinement, each correction by a Krylov solve."""

from collections.abc import Callable

from ..._driver.ending import Ending
from ..._driver.method import Method, Move, Shortfall, Stalled, Step, Updates
from ..._driver.run import Task
from ..._factors.lowrank import inverse_model
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._problem.point import Point
from ..._problem.scaling import BAD_SPREAD, matrix_scales, own_scales, spread
from ..._problem.system import LinearSystem
from ..._vectors.maps import Deferred, Map, compose, is_identity
from .recycling import Recycler
from .refinement import Refinement
from .singular import null_vector
from .variants import KrylovSolve, Variants
from .watch import STALL_SHARE

# Corrections in a row that may fail to halve the true residual.
_STRIKES = 2
# Each rescaling uncovers about eight decades more of the solution.
_RESCALINGS = 4


class LinearMethod(Method):
    """`new_variants` says what it may use besides the full memory."""

    def __init__(
        self,
        task: Task,
        preconditioner: Preconditioner,
        recycler: Recycler,
        new_variants: Callable[[], Variants],
        guarded: bool,
    ) -> None:
        self.task, self.problem, self.space, self.point = (
            task,
            task.problem,
            task.problem.space,
            task.problem.start,
        )
        self.preconditioner, self._recycler, self._guarded = preconditioner, recycler, guarded
        self._new_variants, self._variants = new_variants, new_variants()
        self._memory, self._matrix = recycler.take(self.space), jacobian_at(task.differences, self.point)
        self._model, self._updates, self._strikes = preconditioner.current, 0, 0
        self._refinement: Refinement | None = None
        self._tolerance = 0.0  # on the merit, for the next correction
        self._suspect: Map | None = None  # the M with which a null vector was last looked for
        self._due: list[Step] = []
        self._variant = ""  # of the last updates

    def inverse_jacobian(self) -> Map:
        return self._model

    def pending(self) -> Move | None:
        return self._refinement.pending() if self._refinement else None

    def close(self) -> None:
        problem = self.problem
        self._end_refinement()
        self._recycler.give_back(
            self._updates, problem.best.norm / (problem.start.norm or 1.0), problem.rescalings > 0
        )

    def step(self, shortfall: Shortfall) -> Step:
        while not self._due:
            if (refinement := self._refinement) is None:
                self._refinement = self._refine(shortfall)
            elif step := refinement.step(shortfall):
                if isinstance(step, Updates) and refinement.solve.variant != self._variant:
                    self._variant = refinement.solve.variant
                    self.task.note(f"method: AAA, {self._variant}")
                return step
            else:
                self._end_refinement()
                self._follow(refinement, shortfall)
                del refinement  # the next needs its room
        return self._due.pop(0)

    def _end_refinement(self) -> None:
        if self._refinement:
            self._updates += self._refinement.close()
        self._refinement = None

    def _refine(self, shortfall: Shortfall) -> Refinement:
        point, target = self.point, self.task.target
        tolerance = self._tolerance = self._tolerance or (
            target if point.norm > target else point.norm / (2 * shortfall.excess)
        )
        if self.preconditioner.refresh(self._matrix):
            self._memory.clear()
        left = self.task.controls.maxiter - self._updates
        return Refinement(
            self.task, self._begin(point), self.preconditioner, point, tolerance, left, self._guarded
        )

    def _begin(self, point: Point) -> KrylovSolve:
        rows, right = self.problem.rows, self.problem.right(self.preconditioner.current)
        self._model = right  # lets go of the solve before
        matrix, b = compose(rows, self._matrix), -rows.apply(point.f)
        solve = KrylovSolve(self._variants, self._memory, matrix, right, b, point.merit)
        self._model = Deferred(self.space, lambda: compose(inverse_model(solve.factors(), right), rows))
        return solve

    def _follow(self, ended: Refinement, shortfall: Shortfall) -> None:
        """Decide what the next correction is to use: another M, the full memory, scales, or the same."""
        preconditioner, solve, trial, before = self.preconditioner, ended.solve, ended.trial, self.point.merit
        is_poor, is_flat = not trial.merit < before / 2, not trial.merit < STALL_SHARE * before
        self.point = trial if trial.merit < before else self.point
        if ended.ending or (is_poor and solve.is_standard and not solve.has_changed):
            if (is_flat or not preconditioner.is_replaced) and self._finds_null_vector():
                return
            if preconditioner.name and not preconditioner.is_replaced:  # it may have failed only by rounding
                self._due.append(Stalled(self.point))
            if preconditioner.give_up():
                self._strikes, self._variants = 0, self._new_variants()
                return
        has_failed = not solve.is_standard and (is_poor or solve.is_exhausted)
        if has_failed:
            self._variants.drop()
        if has_failed or solve.has_changed:  # the full memory has the last word
            return self._memory.clear()
        self._strikes = self._strikes + 1 if is_poor else 0
        is_stuck = ended.ending is not None or self._strikes >= _STRIKES
        if (is_stuck or shortfall.is_hidden) and self._rescale(is_stuck and shortfall.has_acceptable):
            return
        if is_stuck:
            self._due += [Stalled(self.point, is_final=True), ended.ending or Ending.STALLED]
            return
        # The recurrence may have drifted from the true residual. Go on from that, with true images.
        self._tolerance = self._next_tolerance(shortfall)
        self._memory.keep_slow_modes()
        right = self.problem.right(preconditioner.current)
        self._memory.refresh(compose(self.problem.rows, compose(self._matrix, right)))

    def _next_tolerance(self, shortfall: Shortfall) -> float:
        point, target = self.point, self.task.target
        if self.problem.rescalings:
            return self.space.sqrt_eps * point.merit
        aim = target if point.norm > target else point.norm / shortfall.excess
        return max(aim / 2, self.space.eps_1_4 * point.norm)

    def _finds_null_vector(self) -> bool:
        """The updates drift along one, or M turns the residual into one. Take the drift out, and end."""
        space, problem, m, start = self.space, self.problem, self.preconditioner.current, self.problem.start
        if self._suspect is m or self.point.norm <= max(self.task.target, space.sqrt_eps * start.norm):
            return False
        self._suspect, variants = m, self._variants

        def begin(point: Point) -> KrylovSolve:
            self._memory.clear()
            self._variants = self._new_variants()
            return self._begin(point)

        drift = problem.best.x - start.x
        guess = drift + m.apply(space.copy(self.point.f))
        z, self._variants = (
            null_vector(problem, self.task.controls.rng(), self._matrix, guess, begin),
            variants,
        )
        if z is not None and self._rescale(False):  # it may only be badly scaled
            self._suspect = None
        elif z is not None:
            end = problem.evaluate_as_best(start.x + drift - space.dot(z, drift) * z)
            self._due += [Move(end, None), Ending.SINGULAR]
        return z is not None

    def _rescale(self, has_answer: bool) -> bool:
        """Scale each equation by its terms, unless a stall is not for want of that."""
        problem, system, point, done = self.problem, self.problem.system, self.point, self.problem.rescalings
        assert isinstance(system, LinearSystem)
        is_small = point.norm <= self.task.target
        if done >= _RESCALINGS or (done and has_answer) or not (self._matrix.entries or is_small):
            return False
        if self._matrix.entries:
            rows, columns = matrix_scales(system, point, is_first=not done)
        else:
            rows, columns = own_scales(self.task.differences, point, self.task.controls.rng())
        is_uneven = (
            is_identity(problem.rows) and max(spread(self.space, v) for v in (rows, columns)) >= BAD_SPREAD
        )
        if not (is_small or is_uneven or (done and self._memory.limit == self.space.total)):
            return False
        problem.rescale(1 / rows, columns)
        self.point, self._strikes, self._variants = problem.with_merit(point), 0, self._new_variants()
        self._tolerance = self._next_tolerance(Shortfall())
        self._memory.clear()
        return True
