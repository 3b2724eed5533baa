"""Tangent steps of the default method: update at x until |F + J s| <= eta |F|, then move."""

from .._driver.run import Run
from .._factors.lowrank import inverse_model
from .._factors.memory import Memory
from .._problem.preconditioners import Preconditioner
from .._problem.system import Point
from .._vectors.arrays import Array
from .._vectors.maps import Deferred, compose, is_identity
from .correction import Correction
from .safeguard import Reference, backtrack

# Eisenstat and Walker's second choice of eta, with their gamma and safeguard.
_FIRST_FORCING, _LARGEST_FORCING, _GAMMA = 0.1, 0.5, 0.9
# One Jacobian is worth this many updates without halving the linear residual.
_INNER_PATIENCE = 150
_BACKTRACKS = 20
# A move that leaves more than this share of the least residual is a poor one.
_POOR = 0.9
# The share of the memory carried to the next x. Each mode costs a product there, hence less than a quarter.
_CARRIED = 1 / 6


def _next_forcing(forcing: float, reduction: float) -> float:
    floor = _GAMMA * forcing**2
    return min(_LARGEST_FORCING, max(_GAMMA * min(reduction, 1.0) ** 2, floor if floor > 0.1 else 0.0))


def _newton_step(
    run: Run, point: Point, memory: Memory, preconditioner: Preconditioner, target: float
) -> Array | None:
    """A step with |F + J s| <= target if that can be had, or None if no step lowers it."""
    plain = is_identity(preconditioner.current) and preconditioner.name is None
    jacobian = run.system.jacobian(point, unit_directions=plain)
    if preconditioner.refresh(jacobian) or not memory.kept:  # deflation pays once a solve fills the memory
        memory.clear()
    elif memory.fresh:
        memory.compress(int(_CARRIED * memory.limit), [])
    m = preconditioner.current
    run.model = Deferred(run.space, lambda: inverse_model(memory, m))
    product = compose(jacobian, m).apply
    memory.refresh(product)
    correction = Correction(memory, product, -point.f, point.norm)
    mark, marked_at = point.norm, 0
    while not (correction.is_exhausted or correction.has_reached(target)):
        correction.update()
        if correction.residual_norm < 0.5 * mark:
            mark, marked_at = correction.residual_norm, correction.updates
        elif correction.updates - marked_at >= _INNER_PATIENCE:
            break
    step, predicted = correction.least_step()
    preconditioner.report(correction.updates, predicted / point.norm)
    if predicted > max(target, 0.5 * point.norm) and preconditioner.can_strengthen:
        preconditioner.strengthen()
    return m.apply(step) if predicted < point.norm else None


def tangent_steps(
    run: Run, point: Point, preconditioner: Preconditioner, limit: int, patience: float, damped: bool = True
) -> Point:
    """Move until a step fails or `patience` poor ones come in a row. Returns the best point on the way."""
    run.model = preconditioner.current  # frees the memory of the phase before
    memory, reference = Memory(run.space, limit), Reference(point.norm)
    best, forcing, poor, mark = point, _FIRST_FORCING, 0, point.norm
    while poor < patience:
        target = forcing * point.norm
        if point.norm > run.tolerance.norm:
            target = max(target, 0.5 * run.tolerance.norm)
        step = _newton_step(run, point, memory, preconditioner, target)
        if step is None:
            break
        if damped:
            trial = backtrack(run.system, point, step, reference, _BACKTRACKS)
        else:
            trial = run.system.evaluate(point.x + step)
        del step
        if trial is None or (patience < float("inf") and not trial.norm < run.start.norm / run.space.eps):
            break
        run.move(trial, "tangent")
        reference.add(trial.norm)
        forcing = _next_forcing(forcing, trial.norm / point.norm)
        forcing = forcing if damped else min(forcing, _FIRST_FORCING)
        poor, mark = (poor + 1, mark) if trial.norm > _POOR * mark else (0, trial.norm)
        point, best = trial, trial if trial.norm < best.norm else best
    return best
