"""The default method on a nonlinear problem: which kind of step to take when, and what to try in a stall."""

import math
from dataclasses import dataclass

import numpy as np

from ... import methods
from ..._driver.run import Run
from ..._problem.preconditioners import Preconditioner
from ..._problem.scaling import equilibration
from ..._problem.system import Point
from ..._vectors.maps import Map, Scaling, is_identity
from ..secant.iteration import SecantIteration
from ..secant.model import SecantModel
from ..secant.rules import FadingAnderson
from .dense import DenseSteps, typical_sizes
from .tangent import TangentSteps


@dataclass(frozen=True)
class _SecantTerms:
    """Secant steps go on while `steps` of them cut the residual to `share`, and stay within `slack` of it."""

    steps: int
    share: float
    slack: float


# They open a run while they beat the rate of tangent steps, and rescue one while they make headway.
_OPENING = _SecantTerms(8, 0.15, 2.0)
_SMALL_OPENING = _SecantTerms(3, 0.1, 1.0)
_RESCUE = _SecantTerms(25, 0.8, 30.0)
# More pairs than this cost time and save no evaluations.
_SECANT_PAIRS = 12
# With less memory than this, their basis would break the bound on storage.
_SECANT_MEMORY = 4
# A rescue that gains less may be on the slope of a wrong basin, so damped steps get their turn first.
_RESCUE_GAIN = 0.1
# Poor moves in a row that end a phase: before secant steps have been tried, and after.
_SHORT_PATIENCE, _PATIENCE = 2, 8
# Plain steps that may pass without a gain of one percent.
_PLAIN_PATIENCE = 100
# Up to this n, all of J costs little more than one linear solve would.
_SMALL = 50
# Up to this n, all of J is still affordable as a last resort.
DENSE_FALLBACK = 500
# The lengths, relative to x, of the random jumps that are tried last, and how many a small problem gets.
_JUMPS, _MOST_JUMPS = (0.3, 1.0, 3.0, 0.1), 16


class DefaultMethod:
    """`limit` bounds the factors, and `dense_limit` the n for which all of J may be formed."""

    def __init__(
        self, run: Run, settings: methods.AAA, preconditioner: Preconditioner, limit: int, dense_limit: int
    ) -> None:
        self.run, self.preconditioner, self.limit = run, preconditioner, limit
        self.may_be_dense = run.space.total <= dense_limit
        self.is_small = self.may_be_dense and run.space.total <= _SMALL
        self._has_secant = settings.secant_steps and (self.is_small or limit >= _SECANT_MEMORY)
        self._is_scaled = not is_identity(preconditioner.current) or preconditioner.name is not None
        self._weights: Map = Scaling(run.space)

    def as_published(self) -> None:
        self.run.patience = 5 * _PATIENCE
        self._tangent_steps(self.run.start, math.inf, damped=False)

    def safeguarded(self) -> None:
        run, point = self.run, self.run.start
        attracts = run.system.equations.is_fixed_point and not self._is_scaled
        opens = self._has_secant and not run.system.has_derivative
        if opens or attracts:
            point = self._secant_steps(
                point, _SMALL_OPENING if self.is_small else _OPENING, attracts, only_to_escape=not opens
            )
        if not self.is_small:
            self._limited(point)
            point = run.best
        if self.may_be_dense:
            self._dense(point)
        if attracts:
            self._plain_steps()
        self._jumps()

    def _tangent_steps(self, point: Point, patience: float, damped: bool = True) -> Point:
        return TangentSteps(self.run, self.preconditioner, self.limit, self._weights).advance(
            point, patience, damped
        )

    def _secant_steps(
        self, point: Point, terms: _SecantTerms, attracts: bool = False, only_to_escape: bool = False
    ) -> Point:
        """Anderson's method for as long as it pays. Returns the point to go on from."""
        run, system = self.run, self.run.system
        run.model = self.preconditioner.current  # frees the memory of the phase before
        pairs = self.limit if self.may_be_dense else max(self.limit // 2, 1)  # each takes three rows
        model = SecantModel(methods.Anderson2(), min(pairs, _SECANT_PAIRS), run.model, FadingAnderson)
        run.model = model.snapshot()
        iteration = SecantIteration(model, point, guarded=True, attracts=attracts)
        iteration.slack = terms.slack
        iteration.calibrate(system)
        record = [point.norm]
        while len(record) <= terms.steps or record[-1] <= terms.share * record[0]:
            x = iteration.propose()
            if only_to_escape and not iteration.escape.steps:
                break
            trial = system.evaluate(x, model.measure)
            if iteration.receive(trial):
                run.move(trial, iteration.kind)
            elif terms is not _RESCUE or iteration.failures:
                break
            if iteration.escape.steps or trial.norm < point.norm:
                point = iteration.point
            record = [point.norm] if iteration.escape.steps else [*record[-terms.steps :], point.norm]
        return point if iteration.escape.is_allowed or point.norm < run.best.norm else run.best

    def _limited(self, point: Point) -> None:
        """Tangent and secant steps in turn, for as long as some kind gains."""
        run, patience = self.run, _SHORT_PATIENCE
        may_be_astray = point.norm < _RESCUE_GAIN * run.start.norm
        while True:
            before = point.norm
            point = self._tangent_steps(point, patience)
            run.stop_if_at_floor()
            if not self._is_scaled and self._equilibrate(point):
                continue
            if self._has_secant and is_identity(self._weights):
                self._secant_steps(point, _RESCUE)
            if may_be_astray and run.best.norm >= _RESCUE_GAIN * point.norm:
                # From a far start, stale secant pairs can leap into a basin that tangent steps would avoid.
                may_be_astray = False
                self._tangent_steps(run.start, _SHORT_PATIENCE)
            if run.best.norm >= _RESCUE_GAIN * point.norm:
                if patience == _SHORT_PATIENCE:
                    patience = _PATIENCE
                    continue
                # Newton's steps often converge through a rise in |F|: along a valley, or from kink to kink.
                run.system.typical = max(run.system.typical, 1.0)
                self._tangent_steps(run.best, 2 * _PATIENCE, damped=False)
                if run.best.norm > 0.8 * before:
                    return
            point = run.best

    def _equilibrate(self, point: Point) -> bool:
        """Look once for bad scaling, and from then on work with R J D if there is any."""
        self._is_scaled = True
        scales = equilibration(self.run.system, self.run.start, point, self.run.rng)
        if scales is not None:
            self._weights, self.preconditioner = scales[0], Preconditioner(scales[1])
        return scales is not None

    def _dense(self, point: Point) -> None:
        run, typical = self.run, typical_sizes(self.run.system, self.run.start)
        patience = _PATIENCE if self.is_small else _SHORT_PATIENCE
        DenseSteps(run, point, typical).advance(patience)
        run.stop_if_at_floor()
        DenseSteps(run, run.best, np.ones_like(typical), careful=True).advance(patience)
        run.stop_if_at_floor()
        if point is not run.start and not run.tolerance.accepts_last(run.best, at_floor=False):
            # The steps before may have chosen the basin.
            DenseSteps(run, run.start, typical).advance(patience)

    def _plain_steps(self) -> None:
        """A map can be a contraction in a norm of its own, in which no other step knows the way down."""
        run, point = self.run, self.run.start
        mark, idle = point.norm, 0
        while idle < _PLAIN_PATIENCE and not run.tolerance.accepts_last(run.best, at_floor=False):
            point = run.system.evaluate(point.x - point.f)
            if not point.norm < run.start.norm / math.sqrt(run.space.eps):
                return
            run.move(point, "plain")
            mark, idle = (point.norm, 0) if point.norm < 0.99 * mark else (mark, idle + 1)

    def _jumps(self) -> None:
        """At a local minimum of |F| or a stationary start, go on from random points nearby."""
        run, space = self.run, self.run.space
        for attempt in range(min(2 * space.total + 1, _MOST_JUMPS) if self.is_small else 1):
            before = run.best
            if run.tolerance.accepts_last(before, at_floor=False):
                return
            length = _JUMPS[attempt % len(_JUMPS)] * max(space.norm(before.x), 0.1 * math.sqrt(space.total))
            direction = space.random(run.rng)
            if space.is_complex:
                direction = direction + 1j * space.random(run.rng)
            direction = direction * (length / space.norm(direction))
            ends = [run.system.evaluate(before.x + way * direction) for way in (1, -1)]
            point = min(ends, key=lambda end: end.norm)
            del ends
            if not point.norm < run.start.norm / space.eps:
                continue
            run.move(point, "jump")
            if self.is_small:
                DenseSteps(run, point, np.ones(space.total)).advance(_PATIENCE // 2)
            elif self._tangent_steps(point, _PATIENCE).norm < 0.8 * before.norm:
                self._limited(run.best)
