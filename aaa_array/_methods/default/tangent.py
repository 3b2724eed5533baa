"""Tangent steps of the default method: update at x until |F + J s| <= eta |F|, then move."""

import math

from ..._driver.run import Run
from ..._factors.lowrank import inverse_model
from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.preconditioners import Preconditioner
from ..._problem.system import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, compose, is_identity
from ..linear.correction import Correction
from ..safeguard import Reference, backtrack

# Eisenstat and Walker's second choice of eta, with their gamma and safeguard.
_FIRST_FORCING, _LARGEST_FORCING, _GAMMA = 0.1, 0.5, 0.9
# One Jacobian is worth this many updates without halving the linear residual.
_INNER_PATIENCE = 150
# Enough to shorten a step by six decades at the least.
_BACKTRACKS = 20
# A move that leaves more than this share of the least residual is a poor one. The bar is higher after
# a linear solve that was cut short, since that cost hundreds of products.
_POOR, _POOR_IF_UNSOLVED = 0.9, 0.3
# The share of the memory carried to the next x. Each mode costs a product there, hence less than a quarter.
_CARRIED = 1 / 6


def _next_forcing(forcing: float, reduction: float) -> float:
    floor = _GAMMA * forcing**2
    return min(_LARGEST_FORCING, max(_GAMMA * min(reduction, 1.0) ** 2, floor if floor > 0.1 else 0.0))


class TangentSteps:
    """One phase of such steps, on the equations `weights` F = 0."""

    def __init__(self, run: Run, preconditioner: Preconditioner, limit: int, weights: Map) -> None:
        self.run, self.preconditioner, self.weights = run, preconditioner, weights
        run.model = preconditioner.current  # frees the memory of the phase before
        self.memory = Memory(run.space, limit)

    def _weighted(self, point: Point) -> Point:
        if is_identity(self.weights):
            return point
        f = self.weights.apply(point.f)
        return Point(point.x, f, self.run.space.norm(f))

    def _evaluate(self, x: Array) -> Point:
        self._latest = self.run.system.evaluate(x)
        return self._weighted(self._latest)

    def advance(self, point: Point, patience: float, damped: bool) -> Point:
        """Move until a step fails or `patience` poor ones come in a row. Returns the best point seen."""
        run, here = self.run, self._weighted(point)
        reference, best, mark = Reference(here.norm), point, here.norm
        forcing, poor = _FIRST_FORCING, 0
        while poor < patience and 0 < here.norm < math.inf:
            # No need to solve far beyond the tolerance; past it, x settles a digit at a time.
            needed = run.tolerance.norm / point.norm
            share = max(forcing, 0.5 * needed if needed < 1 else _FIRST_FORCING)
            step, is_solved = self._newton_step(point, here, share * here.norm)
            if step is None:
                break
            trial = (
                backtrack(self._evaluate, here, step, reference, _BACKTRACKS)
                if damped
                else self._evaluate(here.x + step)
            )
            del step
            if trial is None or (
                patience < math.inf and not self._latest.norm < run.start.norm / run.space.eps
            ):
                break
            point = self._latest
            run.move(point, "tangent")
            reference.add(trial.norm)
            forcing = min(_next_forcing(forcing, trial.norm / here.norm), 1.0 if damped else _FIRST_FORCING)
            if trial.norm <= (_POOR if is_solved else _POOR_IF_UNSOLVED) * mark:
                poor, mark = 0, trial.norm
            else:
                poor += 1
            here, best = trial, point if point.norm < best.norm else best
        return best

    def _newton_step(self, point: Point, here: Point, target: float) -> tuple[Array | None, bool]:
        """A step that lowers |F + J s|, or None; and whether it brought that down to the target."""
        run, memory, preconditioner, weights = self.run, self.memory, self.preconditioner, self.weights
        plain = is_identity(preconditioner.current) and preconditioner.name is None
        jacobian = jacobian_at(run.system, point, unit_directions=plain)
        if preconditioner.refresh(jacobian) or not memory.kept:
            memory.clear()  # modes pay only once a solve has filled the memory
        elif memory.fresh:
            memory.compress(int(_CARRIED * memory.limit), [])
        m = preconditioner.current
        run.model = Deferred(run.space, lambda: compose(inverse_model(memory, m), weights))
        product = compose(weights, compose(jacobian, m)).apply
        memory.refresh(product)
        correction = Correction(memory, product, -here.f, here.norm)
        mark, marked_at = here.norm, 0
        while not (correction.is_exhausted or correction.has_reached(target)):
            correction.update()
            if correction.residual_norm < 0.5 * mark:
                mark, marked_at = correction.residual_norm, correction.updates
            elif correction.updates - marked_at >= _INNER_PATIENCE:
                break
        step, predicted = correction.least_step()
        preconditioner.report(correction.updates, predicted / here.norm)
        is_solved = predicted <= 1.01 * target
        if not is_solved and preconditioner.can_strengthen:
            preconditioner.strengthen()
        return m.apply(step) if predicted < here.norm else None, is_solved
