"""Secant iterations: Anderson's, Broyden's and Picard's.

They are told a point and propose the next, so that both the driver and a user's own loop can run them.
"""

import math
from collections import deque

import numpy as np

from ... import methods
from ..._factors import small
from ..._problem import differences
from ..._problem.system import Point, System
from ..._vectors.arrays import Array, Host
from ..safeguard import plain_step_length
from .escape import Escape
from .model import SecantModel

# A guarded step may reach the largest of this many recent residuals, or _SLACK times the best one:
# Anderson's residuals are not monotone even when it is doing well.
_WINDOW = 10
_SLACK = 2.0
# Shortened trials before the model is given up.
_BACKTRACKS = 4


class SecantIteration:
    """x+ = x - C F(x). `propose` and `receive` alternate; `point` is the last point accepted.

    With `guarded`, a step that raises the residual too far is shortened, and after a few failures the
    model is dropped. With `attracts`, F is x - g(x) and the answer is to be where plain iteration goes.
    """

    def __init__(self, model: SecantModel, start: Point, guarded: bool, attracts: bool = False) -> None:
        self.model, self.guarded, self.escape = model, guarded, Escape(attracts)
        self.slack = _SLACK
        self.kind = "secant"
        self.failures = 0  # times that the model was dropped since the best point was found
        self._best = start
        self._recent = deque([start.norm], _WINDOW)
        self._stand_at(start)

    def _stand_at(self, point: Point) -> None:
        self.model.make_room(np.zeros(self.model.span.capacity))
        self.point, self._g = point, self.model.coordinates(point.f)
        self._length, self._backtracks = 0.5 ** (self.failures % _BACKTRACKS), 0

    def propose(self) -> Array:
        self._g = self.model.make_room(self._g)
        self._z = self._direction() * self._length
        return self.point.x + self.model.step(self._z)

    def _direction(self) -> Host:
        rule, g = self.model.rule, self._g
        z = -rule.apply(g) if np.isfinite(g).all() else g
        is_plain = self.escape.goes_on(self.point.norm, is_opposed=bool(np.vdot(z, g).real > 0))
        self.kind = "plain" if is_plain or rule.is_blank else "secant"
        return -self.model.settings.damping * g if is_plain else z

    def calibrate(self, system: System) -> None:
        """Fit beta to the scale and sign of J, from one difference along F, which is also the first pair."""
        model, g = self.model, self._g
        if not 0 < small.norm(g) < math.inf:
            return
        z = g / -small.norm(g)
        step = model.step(z)
        length = model.space.norm(step)
        if not 0 < length < math.inf:
            return
        probe, width = differences.probe(system, self.point, step * (1 / length), model.measure)
        if probe.norm == math.inf:
            return
        s, y = z * (width / length), model.coordinates(probe.f) - g
        gain = small.norm(y) / small.norm(s)
        if 0 < gain < math.inf:
            beta = plain_step_length(np.vdot(z, y).real / small.norm(s), gain)
            model.rule.beta *= abs(beta) if self.escape.is_allowed else beta
            self.escape.is_due = bool(np.vdot(z, y).real < 0)
            model.rule.learn(s, y, g)

    def receive(self, trial: Point, is_proposed: bool = True) -> bool:
        """Learn from the residual at the proposed x, or at another. Returns whether `point` moved."""
        escape = self.escape
        if escape.steps and escape.diverges(trial.norm, self._best.norm):
            escape.give_up()
            self._stand_at(self._best)
            return False
        if escape.is_allowed and not escape.steps and self._is_repelled(trial):
            escape.begin(self.point.norm)
        if self.guarded and not (escape.steps or trial.norm <= self._ceiling()):
            self._retreat(trial)
            return False
        g = self.learn(trial, is_proposed)
        self.point, self._g, self._length, self._backtracks = trial, g, 1.0, 0
        self._recent.append(trial.norm)
        if trial.norm < self._best.norm:
            self._best, self.failures = trial, 0
        return True

    def learn(self, trial: Point, is_proposed: bool = True) -> Host:
        """Update the model with the pair from `point` to `trial`. Returns the trial's coordinates."""
        model = self.model
        if trial.norm == math.inf:
            return self._g
        g = model.coordinates(trial.f)
        s = self._z if is_proposed else model.span.absorb(trial.x - self.point.x)
        if np.isfinite(g).all() and np.isfinite(s).all():
            model.rule.learn(s, g - self._g, self._g)
        return g

    def _is_repelled(self, trial: Point) -> bool:
        """Whether a plain step raised the residual without reversing it. No shorter one would do better."""
        has_risen = self.point.norm < trial.norm and not self.escape.diverges(trial.norm, self._best.norm)
        return has_risen and self.model.rule.is_blank and self.model.space.dot(self.point.f, trial.f).real > 0

    def _ceiling(self) -> float:
        return max(*self._recent, self.slack * self._best.norm)

    def _retreat(self, trial: Point) -> None:
        """Shorten the step in proportion to its overshoot; in the end, start afresh from the best point."""
        self._backtracks += 1
        if self._backtracks <= _BACKTRACKS:
            overshoot = self.point.norm / trial.norm if trial.norm < math.inf else 0.25
            self._length *= min(max(overshoot, 1e-4), 0.5)
            return
        self.failures += 1
        self.model.rule.reset()
        self._stand_at(self._best)


class SafeIteration(SecantIteration):
    """anderson-safe: every trial teaches the model, and an averaged plain step replaces those refused."""

    def __init__(self, model: SecantModel, start: Point, guarded: bool, attracts: bool = False) -> None:
        super().__init__(model, start, guarded, attracts)
        assert isinstance(model.settings, methods.AndersonSafe)
        self._settings = model.settings
        self._first_norm, self._accepted = small.norm(self._g), 0
        self._is_falling_back = False
        self.slack = self._settings.D  # its own rule decides, short of overflow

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
        if self._accepted and small.norm(self._g) > bound and not self.escape.steps:
            self.learn(trial, is_proposed)
            self._is_falling_back = True
            return False
        moved = super().receive(trial, is_proposed)
        self._accepted += moved
        return moved

    def learn(self, trial: Point, is_proposed: bool = True) -> Host:
        if self._is_falling_back and trial.norm < math.inf:
            return self.model.coordinates(trial.f)
        return super().learn(trial, is_proposed)


def start_iteration(model: SecantModel, start: Point, guarded: bool, attracts: bool) -> SecantIteration:
    kind = SafeIteration if isinstance(model.settings, methods.AndersonSafe) else SecantIteration
    return kind(model, start, guarded, attracts and guarded)
