"""The default method on A x = b: corrections, each checked by its true residual."""

import math

from ..._driver.run import Run
from ..._factors.lowrank import inverse_model
from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.preconditioners import Preconditioner
from ..._problem.system import Point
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
        self._cold_cost, self._setbacks = 0.0, 0

    def __call__(self, run: Run) -> None:
        memory = self.memory = self.memory or Memory(run.space, self.limit)
        if self._setbacks < _SETBACKS:
            memory.keep_slow_modes()
        else:
            memory.clear()
        try:
            self._solve(run, memory)
        finally:
            self._judge_reuse(run)

    def _judge_reuse(self, run: Run) -> None:
        """Modes that cover only part of an indefinite spectrum can slow a solve down. Count such solves."""
        if 0 < run.best.norm < 0.1 * run.start.norm:
            cost = run.nit / (math.log(run.start.norm) - math.log(run.best.norm))
            self._cold_cost = self._cold_cost or cost
            if self._setbacks < _SETBACKS:
                self._setbacks = self._setbacks + 1 if cost > _SETBACK_RATIO * self._cold_cost else 0

    def _solve(self, run: Run, memory: Memory) -> None:
        point, strikes, preconditioner = run.start, 0, self.preconditioner
        matrix, tolerance = jacobian_at(run.system, point), run.tolerance.norm
        while True:
            if preconditioner.refresh(matrix):
                memory.clear()
            trial, ending = self._correct(run, point, memory, matrix, tolerance)
            run.history[-1] = trial.norm if run.nit else run.history[-1]
            run.point = trial
            if run.tolerance.accepts(trial):
                run.finish("converged")
            if ending in ("callback", "maxiter"):
                run.finish(ending)
            is_poor = not trial.norm < 0.5 * point.norm
            strikes = strikes + 1 if is_poor else 0
            if (ending or is_poor) and preconditioner.can_strengthen:
                preconditioner.strengthen()
            elif ending:
                run.stop_if_at_floor()
                run.finish(ending)
            elif strikes >= _STRIKES:
                return
            # The recurrence has drifted from the true residual. Go on from that, with true images.
            point = run.best
            tolerance = max(0.5 * run.tolerance.norm, run.space.eps**0.25 * point.norm)
            memory.keep_slow_modes()
            memory.refresh(compose(matrix, preconditioner.current).apply)

    def _correct(
        self, run: Run, point: Point, memory: Memory, matrix: Map, tolerance: float
    ) -> tuple[Point, str | None]:
        """Update until the recurrence meets the tolerance. Returns the new point, and any other ending."""
        m = self.preconditioner.current
        run.model = Deferred(run.space, lambda: inverse_model(memory, m))
        adapt = self.adapt and is_identity(m)
        correction = Correction(memory, compose(matrix, m).apply, -point.f, point.norm, adapt)

        def iterate(least: bool = True) -> tuple[Array, float]:
            step, norm = correction.least_step() if least else correction.galerkin_step()
            return point.x + m.apply(step), norm

        run.unsaved = lambda: iterate()[0]
        ending, first = None, run.nit
        is_shown = run.controls.callback is not None or not self.guarded
        while not (ending or correction.is_exhausted or correction.has_reached(tolerance)):
            correction.update()
            x, norm = iterate(self.guarded) if is_shown else (None, correction.residual_norm)
            if run.count("tangent", norm, x):
                ending = "callback"
            elif run.nit >= run.controls.maxiter:
                ending = "maxiter"
            elif not correction.is_finite:
                ending = "diverged"
            elif (run.nit - first) % _ILU_PATIENCE == 0 and self._has_stalled(run.history[first:]):
                ending = "stalled"
        run.unsaved = None
        return run.system.evaluate(iterate()[0]), ending

    def _has_stalled(self, history: list[float]) -> bool:
        if self.preconditioner.can_strengthen:
            return min(history) > 0.1 * min(history[:-_ILU_PATIENCE])
        half = len(history) // 2
        return half >= _STALL_UPDATES and min(history[half:]) > _STALL_SHARE * min(history[:half])
