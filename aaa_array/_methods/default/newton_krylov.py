"""Inexact Newton steps: AAA updates at x until |F + J s| <= eta |F|, then a move."""

import math
from typing import ClassVar

import numpy as np

from ..._factors.lowrank import inverse_model
from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, compose, is_identity
from ..line_search import Reference, backtrack, limited_trial
from ..linear.correction import Correction
from .setting import Advance, Setting

# Eisenstat and Walker's second choice of eta, with their gamma and safeguard.
_FIRST_FORCING, _LARGEST_FORCING, _GAMMA = 0.1, 0.5, 0.9
# One Jacobian is worth this many updates without halving the linear residual.
INNER_PATIENCE = 150
# The last solve aims at this share of the tolerance. A near miss costs one evaluation, as it then goes on.
_AIM = 0.8
# Enough to shorten a step by six decades at the least.
_BACKTRACKS = 20
# With less memory than this, the point where a solve began would break the bound on storage.
_ROOM_TO_KEEP = 8
# The share of the memory carried to the next x. Each mode costs a product there, hence less than a quarter.
_CARRIED = 1 / 6
# On a map, which has Anderson's steps to go back to, it is worth only this many.
_MAP_PATIENCE = 30
# A dense LU costs about as much as the first number of products, and the set-up of a sparse M the second.
_UNASKED = {"dense": ("lu", 20.0), "sparse": ("auto", 100.0)}
# A solve that ends at this multiple of its target has failed.
_MISS = 1.01
# The linear model serves while F departs from it by less than this share of the residual.
_MODEL_ERROR = 0.1
# Ritz values from differences are uncertain by this many times sqrt(eps) of the largest.
_RITZ_NOISE = 10.0
# A full step solves to this share of the least residual so far, so that it is Newton's own.
_EXACT_FORCING = 1e-3


def model_of(memory: Memory, right: Map, rows: Map) -> Map:
    """J^-1, by the memory as it stands at the first use."""
    return Deferred(memory.space, lambda: compose(inverse_model(memory.factors(), right), rows))


def _next_forcing(forcing: float, reduction: float) -> float:
    floor = _GAMMA * forcing**2
    return min(
        _LARGEST_FORCING, max(_GAMMA * min(reduction, 1.0) ** 2, floor if floor > _FIRST_FORCING else 0.0)
    )


class NewtonKrylov:
    """While F keeps to the linear model, one solve goes on from move to move, and loses nothing.

    While F nearly does, a given J is kept too.
    """

    name: ClassVar[str] = "Newton-Krylov"
    _least_size = 0.0  # of x, for the limit on steps

    def __init__(self, setting: Setting, point: Point, guarded: bool = True) -> None:
        self.setting, self.point, self.guarded = setting, point, guarded
        self.problem, self._model = setting.problem, setting.preconditioner.current
        self.memory = Memory(self.problem.space, setting.limit)
        self._reference, self._forcing = Reference(point.merit), _FIRST_FORCING
        if setting.attracts:  # an early move shows cheaply whether the map is smooth enough for this method
            self._forcing = _LARGEST_FORCING
        self._jacobian: Map | None = None
        self._correction: Correction | None = None
        self._least, self._has_room = point.merit, setting.is_whole or setting.limit >= _ROOM_TO_KEEP
        self.has_stalled = False  # some solve ran out of patience
        self._has_given_way = False  # M did so to another, in the last solve
        self._error = 0.0  # of the linear model, at the last move
        self._deflection: Array = None  # in R F, by that model, from turning the step back at the bounds

    def step(self) -> Advance | None:
        is_fresh = self._jacobian is None
        trial = self._attempt(is_fresh)
        while trial is None and (not is_fresh or self.setting.preconditioner.is_replaced):
            self._jacobian, self._correction, is_fresh = None, None, True
            trial = self._attempt(is_fresh)
        if trial is None:
            return None
        self._reference.add(trial.merit)
        largest = 1.0 if self.guarded else _FIRST_FORCING
        self._forcing = min(_next_forcing(self._forcing, trial.merit / self.point.merit), largest)
        is_free = self._correction is not None or trial.merit < self._least / 2
        self._least = min(self._least, trial.merit)
        self.point = trial
        return Advance(trial, "tangent", is_free)

    def inverse_jacobian(self) -> Map:
        return self._model

    def _attempt(self, is_fresh: bool) -> Point | None:
        problem, point, share = self.problem, self.point, self._share()
        correction = self._correction or self._begin()
        step, predicted = self._solve(correction, share * point.merit)
        while self._has_given_way:  # the next M starts at the same point, which saves a Jacobian
            correction = self._begin()
            step, predicted = self._solve(correction, share * point.merit)
        if self.setting.attracts and share > _FIRST_FORCING and self._is_long(step):
            step, predicted = self._solve(correction, _FIRST_FORCING * point.merit)
        if not self._has_room:
            self.memory.end_cycle()
        if not predicted < point.merit or (self.setting.attracts and self._strays(step, predicted)):
            return None
        if not self.guarded:
            self._jacobian = self._correction = None
            return problem.evaluate(point.x + step)
        trial, t = self._advance(step, predicted)
        deflected = math.inf
        while self._is_spoilt_by_deflection(trial, correction, deflected):
            deflected = problem.space.norm(self._deflection)
            step, predicted = self._solve(correction, _FIRST_FORCING * predicted)
            trial, t = self._advance(step, predicted)
        if self.setting.attracts and not trial.merit < (point.merit + predicted) / 2:
            return None  # a map has Anderson's steps for where it is not smooth
        if t == 1 and trial.merit < point.merit:
            self._keep_what_serves(trial, correction, predicted)
            return trial
        self._jacobian = self._correction = None
        return self._globalised(step, trial, t) if is_fresh else None

    def _globalised(self, step: Array, trial: Point, t: float) -> Point | None:
        """Where a step ends that was limited, or did not lower the merit."""
        return backtrack(self.problem, self.point, step, self._reference, _BACKTRACKS, (trial, t))

    def _share(self) -> float:
        """eta. No need to solve far beyond the tolerance; past it, x settles a digit at a time."""
        share, needed = self._forcing, self.setting.target / self.point.norm
        if self._correction is not None:
            share = max(min(share, _FIRST_FORCING), self._error / self.point.merit)
        return max(share, (_AIM if self.guarded else 0.5) * needed if needed < 1 else _FIRST_FORCING)

    def _advance(self, step: Array, predicted: float) -> tuple[Point, float]:
        problem, base = self.problem, self._base
        trial, t = limited_trial(problem, base, step, base.merit - predicted, self._least_size)
        self._deflection = None
        if problem.box and self._jacobian and self._has_room and t == 1 and trial.merit < math.inf:
            way = trial.x - (base.x + step)
            if length := problem.length(way):
                self._deflection = problem.rows.apply(self._jacobian.apply(way / length)) * length
        return trial, t

    def _is_spoilt_by_deflection(self, trial: Point, correction: Correction, last: float) -> bool:
        """Whether F kept to the model, and a closer solve may cross the bounds less, as the last one did."""
        if self._deflection is None or correction.is_exhausted or trial.merit < self.point.merit / 2:
            return False
        return (
            self.problem.space.norm(self._deflection) < last / 2
            and self._misfit(trial, correction) < trial.merit / 2
        )

    def _misfit(self, trial: Point, correction: Correction) -> float:
        """How far F is from the linear model."""
        misfit = correction.least_residual() + self.problem.rows.apply(trial.f)
        return self.problem.space.norm(misfit if self._deflection is None else misfit - self._deflection)

    def _begin(self) -> Correction:
        """Start a solve at the current point."""
        problem, memory, preconditioner = self.problem, self.memory, self.setting.preconditioner
        is_unscaled = is_identity(self.setting.right) and preconditioner.name is None
        is_new = self._jacobian is None
        jacobian = self._jacobian = self._jacobian or jacobian_at(
            self.setting.differences, self.point, unit_directions=is_unscaled
        )
        if ((is_new or preconditioner.is_replaced) and preconditioner.refresh(jacobian)) or not memory.kept:
            memory.clear()  # modes pay only once a solve has filled the memory
        elif memory.fresh:
            memory.compress(int(_CARRIED * memory.limit), [])
        right, rows = self.setting.right, problem.rows
        self._model = model_of(memory, right, rows)
        product = compose(rows, compose(jacobian, right))
        if is_new:
            memory.refresh(product)
        self._base = self.point
        self._correction = Correction(memory, product, -rows.apply(self.point.f), self.point.merit)
        return self._correction

    def _solve(self, correction: Correction, target: float) -> tuple[Array, float]:
        """The step from the point where the solve began, and its linear residual."""
        preconditioner, first = self.setting.preconditioner, correction.updates
        mark, marked_at = self.point.merit, first
        # A memory that holds all of J is sure to finish.
        patience = math.inf if self.setting.is_whole else INNER_PATIENCE
        patience = _MAP_PATIENCE if self.setting.attracts else patience
        goal = min(target, self.setting.target * mark / self.point.norm) or self.problem.space.eps * mark
        self._has_given_way, (name, slow) = False, self._unasked_preconditioner()
        while not (correction.is_exhausted or correction.has_reached(target)):
            before = correction.residual_norm
            correction.update()
            if correction.updates >= slow:
                preconditioner.take(name)
            self._has_given_way = preconditioner.gives_way(
                1, correction.residual_norm / before, goal / before
            )
            if self._has_given_way:
                break
            if correction.residual_norm < 0.5 * mark:
                mark, marked_at = correction.residual_norm, correction.updates
            elif correction.updates - marked_at >= patience:
                self.has_stalled = True
                break
        step, predicted = correction.least_step()
        preconditioner.report(correction.updates, predicted / self._base.merit)
        if predicted > _MISS * target:
            preconditioner.give_up()
        return self.setting.right.apply(step), predicted

    def _unasked_preconditioner(self) -> tuple[str, float]:
        """The M that a J with entries gets if the choice was left open, and after how many updates."""
        setting, entries = self.setting, self._jacobian and self._jacobian.entries
        if (
            not (entries and setting.is_memory_free)
            or setting.attracts
            or self.problem.space.comm is not None
        ):
            return "", math.inf
        if setting.preconditioner.name or not is_identity(setting.preconditioner.current):
            return "", math.inf
        return _UNASKED[entries]

    def _keep_what_serves(self, trial: Point, correction: Correction, predicted: float) -> None:
        problem, is_stale = self.problem, self.setting.preconditioner.is_stale
        self._error = trial.merit
        if trial.merit < 2 * predicted or self._deflection is not None:
            self._error = self._misfit(trial, correction)
        if (
            is_stale
            or correction.is_exhausted
            or not self._has_room
            or self._error > _MODEL_ERROR * trial.merit
        ):
            self._correction = None
            # The next step with this J would leave about twice the share that this one did.
            is_dear = problem.forms_matrix
            if is_stale or not is_dear or self._error > _MODEL_ERROR * self.point.merit:
                self._jacobian = None

    def _strays(self, step: Array, predicted: float) -> bool:
        """Whether the step cancels a mode that the map stretches, or goes far for less than a digit.

        The latter runs along directions that the map all but ignores.
        """
        if predicted > _FIRST_FORCING * self._base.merit and self._is_long(step):
            return True
        values, vectors = np.linalg.eig(self.memory.projected())
        misfit = np.abs(self.memory.hessenberg[-1:, -1:].sum() * vectors[-1])
        noise = _RITZ_NOISE * self.problem.space.sqrt_eps * np.abs(values).max()
        return bool((values.real < -misfit - noise).any())

    def _is_long(self, step: Array) -> bool:
        return self.problem.length(step) > self.problem.size(self.point)


class FullStepNewton(NewtonKrylov):
    """It goes on from a step that raises the residual, which cuts across a curved valley.

    The polyalgorithm is its watchdog (Chamberlain, Powell, Lemarechal and Pedersen): if a few such steps lead
    to no gain, the next method starts from the best point.
    """

    name: ClassVar[str] = "full-step Newton"

    def __init__(self, setting: Setting, point: Point) -> None:
        super().__init__(setting, point)
        self._least_size = math.sqrt(setting.n) * min(setting.problem.typical, 1.0)

    def _globalised(self, step: Array, trial: Point, t: float) -> Point | None:
        return trial if trial.merit < self._least / self.problem.space.eps_3_4 else None

    def _share(self) -> float:
        if self.point.merit <= self._least:
            return super()._share()
        return max(_EXACT_FORCING * self._least / self.point.merit, self.problem.space.sqrt_eps)
