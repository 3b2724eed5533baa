"""Tangent steps: AAA updates at x until |F + J s| <= eta |F|, then a move."""

import math

import numpy as np

from ..._factors.lowrank import inverse_model
from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.gate import STRAIGHT
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, compose, is_identity
from ..linear.correction import Correction
from ..safeguard import Reference, backtrack
from .stage import Move, Setting

# Eisenstat and Walker's second choice of eta, with their gamma and safeguard.
_FIRST_FORCING, _LARGEST_FORCING, _GAMMA = 0.1, 0.5, 0.9
# One Jacobian is worth this many updates without halving the linear residual, or fewer if a rival is cheap.
INNER_PATIENCE, _LEAST_PATIENCE = 150, 20
# The last solve aims at this share of the tolerance. A near miss costs one evaluation, as it then goes on.
_AIM = 0.8
# Enough to shorten a step by six decades at the least.
_BACKTRACKS = 20
# With less memory than this, the point where a solve began would break the bound on storage.
_ROOM_TO_KEEP = 8
# The share of the memory carried to the next x. Each mode costs a product there, hence less than a quarter.
_CARRIED = 1 / 6


def _next_forcing(forcing: float, reduction: float) -> float:
    floor = _GAMMA * forcing**2
    return min(
        _LARGEST_FORCING, max(_GAMMA * min(reduction, 1.0) ** 2, floor if floor > _FIRST_FORCING else 0.0)
    )


class TangentStage:
    """While F keeps to the linear model, one solve goes on from move to move, and loses nothing.

    While F nearly does, a given J is kept too.
    """

    def __init__(self, setting: Setting, point: Point, guarded: bool = True) -> None:
        self.setting, self.point, self.guarded = setting, point, guarded
        self.run, self.gate = setting.run, setting.run.gate
        self.memory = Memory(self.run.space, setting.limit)
        self._reference, self._forcing = Reference(point.merit), _FIRST_FORCING
        if setting.attracts:  # an early move shows cheaply whether the map is smooth enough for this stage
            self._forcing = _LARGEST_FORCING
        self._jacobian: Map | None = None
        self._correction: Correction | None = None
        self._least, self._has_room = point.merit, setting.is_whole or setting.limit >= _ROOM_TO_KEEP
        self._has_given_way = False  # M did so to another, in the last solve
        self._error = 0.0  # of the linear model, at the last move
        self._bend: Array = None  # the change in R F, by that model, from turning the step back at the bounds

    def step(self, rival_price: float) -> Move | None:
        is_fresh = self._jacobian is None
        trial = self._attempt(rival_price, is_fresh)
        while trial is None and (not is_fresh or self.setting.preconditioner.is_replaced):
            self._jacobian, self._correction, is_fresh = None, None, True
            trial = self._attempt(rival_price, is_fresh)
        if trial is None:
            return None
        self._reference.add(trial.merit)
        largest = 1.0 if self.guarded else _FIRST_FORCING
        self._forcing = min(_next_forcing(self._forcing, trial.merit / self.point.merit), largest)
        holds = self._correction is not None or trial.merit < self._least / 2
        self._least = min(self._least, trial.merit)
        self.point = trial
        return Move(trial, "tangent", holds)

    def _attempt(self, rival_price: float, is_fresh: bool) -> Point | None:
        gate, point = self.gate, self.point
        # No need to solve far beyond the tolerance; past it, x settles a digit at a time.
        needed = self.run.examiner.target / point.norm
        share = self._forcing
        if self._correction is not None:
            share = max(min(share, STRAIGHT), self._error / point.merit)
        share = max(share, (_AIM if self.guarded else 0.5) * needed if needed < 1 else _FIRST_FORCING)
        correction = self._correction or self._begin()
        step, predicted = self._solve(correction, share * point.merit, rival_price)
        while self._has_given_way:  # the next M starts at the same point, which saves a Jacobian
            correction = self._begin()
            step, predicted = self._solve(correction, share * point.merit, rival_price)
        if self.setting.attracts and share > STRAIGHT and self._is_long(step):
            step, predicted = self._solve(correction, STRAIGHT * point.merit, rival_price)
        if not self._has_room:
            self.memory.end_cycle()
        if not predicted < point.merit or (self.setting.attracts and self._strays(step, predicted)):
            return None
        if not self.guarded:
            self._jacobian = self._correction = None
            return gate.evaluate(point.x + step)
        trial, t = self._advance(step, predicted)
        bent = math.inf
        while self._is_spoilt_by_bend(trial, correction, bent):
            bent = gate.space.norm(self._bend)
            step, predicted = self._solve(correction, STRAIGHT * predicted, rival_price)
            trial, t = self._advance(step, predicted)
        if self.setting.attracts and not trial.merit < (point.merit + predicted) / 2:
            return None  # a map has secant steps for where it is not smooth
        if t == 1 and trial.merit < point.merit:
            self._keep_what_serves(trial, correction, predicted)
            return trial
        self._jacobian = self._correction = None
        return backtrack(gate, point, step, self._reference, _BACKTRACKS, (trial, t)) if is_fresh else None

    def _advance(self, step: Array, predicted: float) -> tuple[Point, float]:
        gate, base = self.gate, self._base
        trial, t = gate.advance(base, step, base.merit - predicted)
        self._bend = None
        if gate.box and self._jacobian and self._has_room and t == 1 and trial.merit < math.inf:
            way = trial.x - (base.x + step)
            if length := gate.length(way):
                self._bend = gate.rows.apply(self._jacobian.apply(way / length)) * length
        return trial, t

    def _is_spoilt_by_bend(self, trial: Point, correction: Correction, last: float) -> bool:
        """Whether F kept to the model, and a closer solve may cross the bounds less, as the last one did."""
        if self._bend is None or correction.is_exhausted or trial.merit < self.point.merit / 2:
            return False
        return (
            self.gate.space.norm(self._bend) < last / 2 and self._misfit(trial, correction) < trial.merit / 2
        )

    def _misfit(self, trial: Point, correction: Correction) -> float:
        """How far F is from the linear model."""
        misfit = correction.least_residual() + self.gate.rows.apply(trial.f)
        return self.gate.space.norm(misfit if self._bend is None else misfit - self._bend)

    def _begin(self) -> Correction:
        """Start a solve at the current point."""
        gate, memory, preconditioner = self.gate, self.memory, self.setting.preconditioner
        is_plain = is_identity(self.setting.right) and preconditioner.name is None
        is_new = self._jacobian is None
        jacobian = self._jacobian = self._jacobian or jacobian_at(gate, self.point, unit_directions=is_plain)
        if ((is_new or preconditioner.is_replaced) and preconditioner.refresh(jacobian)) or not memory.kept:
            memory.clear()  # modes pay only once a solve has filled the memory
        elif memory.fresh:
            memory.compress(int(_CARRIED * memory.limit), [])
        right, rows = self.setting.right, gate.rows
        self.run.use_model(
            Deferred(gate.space, lambda: compose(inverse_model(memory.factors(), right), rows))
        )
        product = compose(rows, compose(jacobian, right))
        if is_new:
            memory.refresh(product)
        self._base = self.point
        self._correction = Correction(memory, product, -rows.apply(self.point.f), self.point.merit)
        return self._correction

    def _solve(self, correction: Correction, target: float, rival_price: float) -> tuple[Array, float]:
        """The step from the point where the solve began, and its linear residual."""
        preconditioner, first = self.setting.preconditioner, correction.updates
        mark, marked_at = self.point.merit, first
        # A memory that holds all of J is sure to finish.
        patience = min(
            max(rival_price, _LEAST_PATIENCE), math.inf if self.setting.is_whole else INNER_PATIENCE
        )
        goal = min(target, self.run.examiner.target * mark / self.point.norm) or self.gate.space.eps * mark
        self._has_given_way = False
        while not (correction.is_exhausted or correction.has_reached(target)):
            before = correction.residual_norm
            correction.update()
            self._has_given_way = preconditioner.gives_way(
                1, correction.residual_norm / before, goal / before
            )
            if self._has_given_way:
                break
            if correction.residual_norm < 0.5 * mark:
                mark, marked_at = correction.residual_norm, correction.updates
            elif correction.updates - marked_at >= patience:
                break
        step, predicted = correction.least_step()
        preconditioner.report(correction.updates, predicted / self._base.merit)
        if predicted > (1 + STRAIGHT**2) * target:
            preconditioner.give_up()
        return self.setting.right.apply(step), predicted

    def _keep_what_serves(self, trial: Point, correction: Correction, predicted: float) -> None:
        gate, is_stale = self.gate, self.setting.preconditioner.is_stale
        self._error = trial.merit
        if trial.merit < 2 * predicted or self._bend is not None:
            self._error = self._misfit(trial, correction)
        if is_stale or correction.is_exhausted or not self._has_room or self._error > STRAIGHT * trial.merit:
            self._correction = None
            # The next step with this J would leave about twice the share that this one did.
            is_dear = gate.system.forms_matrix
            if is_stale or not is_dear or self._error > STRAIGHT * self.point.merit:
                self._jacobian = None

    def _strays(self, step: Array, predicted: float) -> bool:
        """Whether the step cancels a mode that the map stretches, or goes far for less than a digit.

        The latter runs along directions that the map all but ignores.
        """
        if predicted > STRAIGHT * self._base.merit and self._is_long(step):
            return True
        values, vectors = np.linalg.eig(self.memory.projected())
        misfit = np.abs(self.memory.hessenberg[-1:, -1:].sum() * vectors[-1])
        noise = math.sqrt(self.gate.space.eps) * np.abs(values).max() / STRAIGHT
        return bool((values.real < -misfit - noise).any())

    def _is_long(self, step: Array) -> bool:
        return self.gate.length(step) > self.gate.size(self.point)
