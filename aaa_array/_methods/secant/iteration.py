"""Secant iterations: Anderson's, Broyden's and Picard's.

They are told a point and propose the next, so that both the driver and a user's own loop can run them.
"""

import math
from collections import deque

import numpy as np

from ... import methods
from ..._factors import small
from ..._problem.differences import Differences
from ..._problem.feasible import FeasibleSet
from ..._problem.point import Point
from ..._vectors.arrays import Array, Host
from ..line_search import STEP_LIMIT, picard_damping
from .escape import Escape
from .horizon import Horizon
from .model import SecantModel

# A guarded step may reach the largest of this many recent residuals, or _SLACK times the best one: Anderson's
# are not monotone even when it does well. With Picard steps to fall back on, it may reach MAP_SLACK times.
_WINDOW, _SLACK, MAP_SLACK = 10, 2.0, 10.0
# Shortened trials before the model is given up.
_BACKTRACKS = 4
# A step to NaN or inf tells no overshoot, and is cut to this share.
_NOT_FINITE = 0.25
# No refused step is cut to less than this share at once.
SHORTEST = 1e-4


class SecantIteration:
    """x+ = x - C F(x). `propose` and `receive` alternate; `point` is the last point accepted.

    With `guarded`, steps grow only gradually, and one that raises the residual too far is refused.
    With `attracts`, F is x - g(x) and the answer is to be where Picard iteration goes.
    """

    def __init__(
        self, model: SecantModel, start: Point, guarded: bool, attracts: bool, feasible: FeasibleSet | None
    ) -> None:
        self.model, self.guarded, self.escape = model, guarded, Escape(attracts)
        self._feasible, self.horizon = feasible, Horizon() if feasible and feasible.objective else None
        self.has_descended = False  # the last move lowered the objective, which outranks the residual
        self.kind, self._slack = "secant", MAP_SLACK if attracts else _SLACK
        self.failures = 0  # times that it went back to the best point, since that was found
        self._best = start
        self._recent = deque([start.merit], _WINDOW)
        self._stand_at(start)

    @property
    def is_escaping(self) -> bool:
        """Whether the last move followed the map, so that the residual tells nothing of its worth."""
        return self.escape.is_under_way or (self.horizon is not None and self.has_descended)

    @property
    def is_lost(self) -> bool:
        return not self.escape.is_allowed

    def _stand_at(self, point: Point) -> None:
        self.model.make_room(np.zeros(self.model.span.capacity))
        self.point, self._g = point, self.model.coordinates(point.f)
        self._size = small.norm(self._g)
        self._length, self._backtracks = 0.5 ** (self.failures % _BACKTRACKS), 0
        self._stride = self._flat = 0.0  # the last step's length; and the same if it left F as it was

    def propose(self) -> Array:
        self._g = self.model.make_room(self._g)
        z = self._direction()
        self._z: Host | None = z if self._length == 1 else z * self._length
        x = self.point.x + self.model.step(self._z)
        return self._placed(self._feasible, x) if self._feasible else x

    def _placed(self, feasible: FeasibleSet, x: Array) -> Array:
        """The map's own step replaces one that the objective refuses."""
        point, placed = self.point, feasible.place(self.point, x)
        if placed is None:
            placed, self.kind, self._z = feasible.place(point, point.image), "plain", None
        if placed is not x and (z := self.model.coordinates_of_step(placed - point.x)) is not None:
            self._z = z
        return placed

    def _direction(self) -> Host:
        rule, g, size = self.model.rule, self._g, self._size
        if not size < math.inf:
            return g
        if self.horizon:
            self.kind = "plain" if rule.is_blank else "secant"
            z = self.horizon.step(rule, g, self.model.span.size)
            self.horizon = None if self.horizon.is_far else self.horizon
            return z
        z, length, slope = rule.step(g)
        if (
            stride := self.escape.stride(slope * rule.beta > 0, self._flat, abs(rule.beta) * size)
        ) is not None:
            z, length = g * (-stride * rule.beta), stride * abs(rule.beta) * size
        self.kind = "plain" if rule.is_blank or self.escape.is_picard else "secant"
        reach = STEP_LIMIT * max(self._stride, abs(rule.beta) * size)
        return z * (reach / length) if self.guarded and length > reach else z

    def calibrate(self, differences: Differences) -> None:
        """Fit beta to the scale and sign of J, from one short step along F, which is also the first pair."""
        model, g = self.model, self._g
        if not 0 < self._size < math.inf:
            return
        z = g / -self._size
        step = model.step(z)
        length = differences.problem.length(step)
        if not 0 < length < math.inf:
            return
        probe, width = differences.nearby(self.point, step * (1 / length), model.measure)
        if probe.norm == math.inf:
            return
        s, y = z * (width / length), model.coordinates(probe.f) - g
        gain = small.norm(y) * length / width
        if 0 < gain < math.inf:
            model.rule.scale(picard_damping(float(np.vdot(z, y).real) * length / width, gain))
            model.rule.learn(s, y, g)
            self._stride = self._size / gain

    def receive(self, trial: Point, is_proposed: bool = True) -> bool:
        """Learn from the residual at the proposed x, or at another. Returns whether `point` moved."""
        objective = self._feasible and self._feasible.objective
        self.has_descended = bool(objective and objective.has_fallen(self.point.level, trial.level))
        if self.has_descended:
            self._best, self.failures = trial, 0
        if self.guarded and not self._admits(trial):
            self._retreat(trial)
            return False
        if self.escape.has_failed(trial.merit, self._best.merit):
            self.escape.give_up_attempt()
            self._recent = deque([self._best.merit], _WINDOW)
            self._stand_at(self._best)
            return False
        g, self._size = self.learn(trial, is_proposed)
        self.point, self._g, self._length, self._backtracks = trial, g, 1.0, 0
        self._recent.append(trial.merit)
        self.escape.note(trial.merit)
        if trial.merit < self._best.merit:
            self._best, self.failures = trial, 0
        return True

    def learn(self, trial: Point, is_proposed: bool = True) -> tuple[Host, float]:
        """Update the model with the pair from `point` to `trial`. Returns its coordinates, and their norm."""
        model = self.model
        if trial.norm == math.inf:
            return self._g, self._size
        g = model.coordinates(trial.f)
        s = self._z if is_proposed else model.span.absorb(trial.x - self.point.x)
        if s is None:
            return g, small.norm(g)
        stride, change, size = model.rule.observe(s, g, self._g)
        if size < math.inf and stride < math.inf:
            self._stride, self._flat = stride, stride if change < model.space.sqrt_eps * size else 0.0
        return g, size

    def _admits(self, trial: Point) -> bool:
        """A map's Picard step may raise the residual, unless it also reverses it: then it overshot."""
        escape, ceiling = self.escape, self._slack * self._best.merit
        ceiling = ceiling if trial.merit <= ceiling else max(*self._recent, ceiling)
        if escape.is_under_way and self.kind != "plain":  # it is meant to double the residual, and no more
            ceiling = (1 + _SLACK) * self.point.merit
        if trial.merit <= ceiling:
            return True
        is_picard = escape.is_allowed and self.kind == "plain" and trial.merit < math.inf
        return (
            is_picard
            and self.model.space.dot(self.point.f, trial.f).real >= -self.point.norm * trial.norm / 2
        )

    def _retreat(self, trial: Point) -> None:
        """Fall back on a map's Picard step, or shorten the step. In the end, go back to the best point."""
        rule = self.model.rule
        rule.doubt()
        self._flat = 0.0
        self._backtracks += 1
        overshoot = self.point.merit / trial.merit if trial.merit < math.inf else _NOT_FINITE
        shorter = min(max(overshoot, SHORTEST), 0.5)
        if self._backtracks > _BACKTRACKS:
            self.failures += 1
            rule.reset()
            self._stand_at(self._best)
        elif self.kind == "plain" and trial.merit < math.inf:
            rule.scale(shorter)
        elif self.kind != "plain" and self.escape.is_allowed:
            rule.reset()
        else:
            self._length *= shorter


class SafeIteration(SecantIteration):
    """anderson-safe: every trial teaches the model, and an averaged Picard step replaces those refused."""

    def __init__(
        self, model: SecantModel, start: Point, guarded: bool, attracts: bool, feasible: FeasibleSet | None
    ) -> None:
        super().__init__(model, start, guarded, attracts, feasible)
        assert isinstance(model.settings, methods.AndersonSafe)
        self._settings = model.settings
        self._first_norm, self._accepted = self._size, 0
        self._is_falling_back = False
        self._slack = self._settings.D  # its own rule decides, short of overflow

    def _direction(self) -> Host:
        if not self._is_falling_back:
            return super()._direction()
        self.kind = "plain"
        return -self._settings.weight * self._g

    def receive(self, trial: Point, is_proposed: bool = True) -> bool:
        settings = self._settings
        if self._is_falling_back:
            moved = super().receive(trial, is_proposed)
            self._is_falling_back = False
            return moved
        bound = settings.D * self._first_norm * (self._accepted + 1) ** -(1 + settings.eps)
        if self._accepted and self._size > bound and not self.escape.is_under_way:
            self.learn(trial, is_proposed)
            self._is_falling_back = True
            return False
        moved = super().receive(trial, is_proposed)
        self._accepted += moved
        return moved

    def learn(self, trial: Point, is_proposed: bool = True) -> tuple[Host, float]:
        if self._is_falling_back and trial.norm < math.inf:
            return (g := self.model.coordinates(trial.f)), small.norm(g)
        return super().learn(trial, is_proposed)


def start_iteration(
    model: SecantModel, start: Point, guarded: bool, attracts: bool, feasible: FeasibleSet | None
) -> SecantIteration:
    kind = SafeIteration if isinstance(model.settings, methods.AndersonSafe) else SecantIteration
    return kind(model, start, guarded, attracts and guarded, feasible)
