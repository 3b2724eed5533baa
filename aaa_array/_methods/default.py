"""The default method on a nonlinear problem: which kind of step to take when, and what to try in a stall."""

import math

import numpy as np

from .. import methods
from .._driver.run import Run
from .._problem.preconditioners import Preconditioner
from .._problem.system import Point
from .._vectors.maps import Diagonal, is_identity
from .dense import DenseSteps, typical_sizes
from .secant import SecantIteration, SecantModel
from .tangent import tangent_steps

# Up to this n, all of J costs little more than one linear solve would.
SMALL = 50
# Up to this n, all of J is still affordable as a last resort.
DENSE_FALLBACK = 500
# (steps, share): secant steps go on while that many of them cut the best residual to that share.
_OPENING = (5, 0.3)
_RESCUE = (25, 0.8)
_OPENING_SLACK = 2.0
_WINDOW = 12
# Poor moves in a row that end a phase: at first, and once secant steps have not helped.
_TANGENT_PATIENCE = (2, 10)
_DENSE_PATIENCE = 8
# The sizes of the random jumps that are tried last, relative to x.
_JUMPS = (0.3, 1.0, 0.1, 3.0)


class DefaultMethod:
    def __init__(
        self, settings: methods.AAA, preconditioner: Preconditioner, limit: int, dense_limit: int, guarded: bool
    ) -> None:
        self.settings, self.preconditioner, self.guarded = settings, preconditioner, guarded
        self.limit, self.dense_limit = limit, dense_limit

    def __call__(self, run: Run) -> None:
        self.run = run
        system, n = run.system, run.space.total
        if not self.guarded:
            run.patience = 50
            tangent_steps(run, run.start, self.preconditioner, self.limit, math.inf)
            return
        attracts = system.equations.is_fixed_point and is_identity(self.preconditioner.current)
        point = run.start
        if attracts or (self.settings.secant_steps and not system.has_derivative):
            point = self._secant_steps(point, *_OPENING, opening=True, attracts=attracts)
        if n > min(SMALL, self.dense_limit):
            self._large(point)
            point = run.best
        if n <= self.dense_limit:
            self._dense(point)
        self._jumps()

    def _secant_steps(
        self, point: Point, steps: int, share: float, opening: bool = False, attracts: bool = False
    ) -> Point:
        """Anderson's method for as long as it pays. Returns the point to go on from."""
        run, system = self.run, self.run.system
        run.model = self.preconditioner.current  # frees the memory of the phase before
        model = SecantModel(methods.Anderson2(), min(_WINDOW, max(self.limit // 2, 1) if self.limit < run.space.total else self.limit), run.model)
        run.model = model.snapshot()
        iteration = SecantIteration(model, point, True, attracts)
        iteration.slack = _OPENING_SLACK if opening else 30.0
        only_escape = opening and (system.has_derivative or not self.settings.secant_steps)
        iteration.calibrate(system)
        record = [point.norm]
        while len(record) <= steps or record[-1] <= share * record[-1 - steps]:
            x = iteration.propose()
            if only_escape and not iteration.escaped:
                break
            trial = system.evaluate(x, model.measure)
            if iteration.receive(trial):
                run.move(trial, iteration.kind)
            elif opening or iteration.failures:
                break
            if iteration.escaped or trial.norm < point.norm:
                point = iteration.point
            record = [point.norm] if iteration.escaped else [*record[-steps:], point.norm]
        return point if iteration.attracts else min(point, run.best, key=lambda p: p.norm)

    def _large(self, point: Point) -> None:
        """Tangent and secant steps in turn, until neither gains; then the same with J scaled."""
        run, (patience, long_patience) = self.run, _TANGENT_PATIENCE
        rescaled = not is_identity(self.preconditioner.current) or self.preconditioner.name is not None
        while True:
            before = run.best.norm
            tangent_steps(run, point, self.preconditioner, self.limit, patience)
            run.stop_if_at_floor()
            reached, point = run.best.norm, run.point
            if self.settings.secant_steps:
                point = self._secant_steps(run.best, *_RESCUE)
            if run.best.norm > 0.5 * reached and patience < long_patience:
                patience = long_patience
            elif run.best.norm > 0.9 * before:
                if rescaled or run.space.total <= self.dense_limit:
                    return
                run.system.typical, rescaled, point = 1.0, True, run.best
                self.preconditioner = Preconditioner(self._scaling(point))

    def _scaling(self, point: Point) -> Diagonal:
        """M = D / r, for the sizes D of the unknowns and estimates r of the row norms of J D."""
        space, xp, system = self.run.space, self.run.space.xp, self.run.system
        sizes = xp.maximum(xp.abs(point.x), xp.abs(self.run.start.x))
        sizes = space.cast(xp.where(sizes > 0, sizes, xp.ones_like(sizes)))
        rows = space.zeros()
        for _ in range(4):
            shift = math.sqrt(space.eps) * sizes * space.random(self.run.rng)
            rows = rows + space.cast(xp.abs(system.residual(point.x + shift) - point.f))
        scale = math.sqrt(space.eps) * sizes / rows
        return Diagonal(space, xp.where(xp.isfinite(scale), scale, sizes))

    def _dense(self, point: Point) -> None:
        run = self.run
        typical = typical_sizes(run.system, run.start)
        DenseSteps(run, point, typical).advance(_DENSE_PATIENCE)
        run.stop_if_at_floor()
        DenseSteps(run, run.best, np.ones_like(typical), careful=True).advance(_DENSE_PATIENCE)
        run.stop_if_at_floor()

    def _jumps(self) -> None:
        """At a local minimum of |F| or a stationary start, go on from random points nearby."""
        run, space = self.run, self.run.space
        is_small = space.total <= min(SMALL, self.dense_limit)
        for attempt in range(min(2 * space.total, 12) if is_small else 1):
            if run.tolerance.accepts_last(run.best, at_floor=False):
                return
            centre = run.best.x
            length = max(space.norm(centre), math.sqrt(space.total) * 0.1)
            direction = space.random(run.rng)
            if space.is_complex:
                direction = direction + 1j * space.random(run.rng)
            point = run.system.evaluate(centre + _JUMPS[attempt % len(_JUMPS)] * length / space.norm(direction) * direction)
            if not point.norm < run.start.norm / space.eps:
                continue
            run.move(point, "jump")
            if is_small:
                DenseSteps(run, point, np.ones(space.total)).advance(_DENSE_PATIENCE // 2)
                continue
            before = run.best.norm
            tangent_steps(run, point, self.preconditioner, self.limit, _TANGENT_PATIENCE[1])
            if run.best.norm < 0.9 * before:
                self._large(run.best)
