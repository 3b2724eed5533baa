"""Tangent steps of the default method: update at x until |F + J s| <= eta |F|, then move."""

import math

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
# One Jacobian is worth at most this many updates without a tenfold gain.
_INNER_PATIENCE = 300
_BACKTRACKS = 20
# A move that leaves more than this share of the residual is a poor one.
_POOR = 0.9


def _next_forcing(forcing: float, reduction: float) -> float:
    floor = _GAMMA * forcing**2
    return min(_LARGEST_FORCING, max(_GAMMA * min(reduction, 1.0) ** 2, floor if floor > 0.1 else 0.0))


def _newton_step(
    run: Run, point: Point, memory: Memory, preconditioner: Preconditioner, target: float
) -> Array | None:
    """A step with |F + J s| <= target if that can be had, or None if no step lowers it."""
    plain = is_identity(preconditioner.current) and preconditioner.name is None
    jacobian = run.system.jacobian(point, unit_directions=plain)
    if preconditioner.refresh(jacobian):
        memory.clear()
    m = preconditioner.current
    run.model = Deferred(run.space, lambda: inverse_model(memory, m))
    product = compose(jacobian, m).apply
    memory.refresh(product)
    correction = Correction(memory, product, -point.f, point.norm)
    mark, marked_at = point.norm, 0
    while not (correction.is_exhausted or correction.has_reached(target)):
        correction.update()
        if correction.residual_norm < 0.1 * mark:
            mark, marked_at = correction.residual_norm, correction.updates
        elif correction.updates - marked_at >= _INNER_PATIENCE:
            break
    step, predicted = correction.least_step()
    preconditioner.report(correction.updates, predicted / point.norm)
    if predicted > max(target, 0.5 * point.norm) and preconditioner.can_strengthen:
        preconditioner.strengthen()
    return m.apply(step) if predicted < point.norm else None


def tangent_steps(run: Run, point: Point, preconditioner: Preconditioner, limit: int, patience: float) -> None:
    """Move until a step fails or `patience` poor ones come in a row. With infinite patience, take full steps."""
    run.model = preconditioner.current  # frees the memory of the phase before
    memory = Memory(run.space, limit)
    reference, forcing, poor, least = Reference(point.norm), _FIRST_FORCING, 0, point.norm
    while poor < patience:
        target = forcing * point.norm
        if point.norm > run.tolerance.norm:
            target = max(target, 0.5 * run.tolerance.norm)
        step = _newton_step(run, point, memory, preconditioner, target)
        if step is None:
            return
        if patience == math.inf:
            trial = run.system.evaluate(point.x + step)
        elif (found := backtrack(run.system, point, step, reference, _BACKTRACKS)) is not None:
            trial = found
        else:
            return
        del step
        run.move(trial, "tangent")
        reference.add(trial.norm)
        forcing = _next_forcing(forcing, trial.norm / point.norm)
        poor, least = (poor + 1, least) if trial.norm > _POOR * least else (0, trial.norm)
        point = trial
        if memory.kept and memory.kept + memory.fresh > limit // 2:  # long solves are worth deflating
            memory.keep_slow_modes()
        elif memory.fresh or memory.kept < 2:
            memory.clear()
