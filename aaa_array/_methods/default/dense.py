"""Powell's hybrid method: all of J on the host, the dogleg in a trust region, and Broyden's update."""

import math
from typing import ClassVar

import numpy as np

from ..._factors import small
from ..._problem.derivatives import host_jacobian
from ..._problem.point import Point
from ..._vectors.arrays import Host
from ..._vectors.maps import Deferred, Diagonal, Map
from ..._vectors.matrices import HostMatrix
from ..._vectors.space import Space
from ..line_search import limited_trial
from .setting import Advance, Setting

# Enough halvings of the radius to cross seven decades. Wild trials shrink it faster.
_TRIALS = 25
# Poor trials in a row with an updated J, after which it is formed afresh. Powell's two cost a tenth more.
_POOR_TRIALS = 3
# A trial is poor below this share of its predicted gain, as in MINPACK.
POOR = 0.1
# A trial that multiplies the merit by this is wild, and teaches the model nothing.
WILD = 10.0
# The radius is at most this many times the last step.
_RADIUS_LIMIT = 10.0
# No step is tried further once it is predicted to gain less than this share of the merit.
_FUTILE = 1e-4
# A full step passes if the next would be at most this share of it.
_CONTRACTION = 0.9
# A given J is kept only while a step cuts the merit to this share.
_NEWTON_GAIN = 1e-4


class DoglegPath:
    """The path from 0 down the slope of |f + J s| to its least, and on to the Newton step."""

    def __init__(self, jacobian: Host, f: Host) -> None:
        self.jacobian = jacobian
        self.newton = self.solve(-f)
        slope = -jacobian.conj().T @ (f / small.norm(f))
        self._down = slope / (small.norm(slope) or 1.0)
        image = jacobian @ self._down
        length = small.norm(image) or 1.0
        self._corner = max(-float(np.vdot(image / length, f).real), 0.0) / length  # rounding may flip it

    def solve(self, rhs: Host) -> Host:
        x = small.solve(self.jacobian, rhs)
        return np.linalg.lstsq(self.jacobian, rhs)[0] if x is None else x

    def step(self, radius: float) -> Host:
        if small.norm(self.newton) <= radius:
            return self.newton
        if self._corner >= radius:
            return radius * self._down
        leg = self.newton - self._corner * self._down
        leg, corner = leg / small.norm(leg), self._corner / radius
        along = corner * np.vdot(self._down, leg).real
        return radius * (corner * self._down + (math.sqrt(along**2 + 1 - corner**2) - along) * leg)


def _inverse(space: Space, jacobian: Host) -> Map:
    def build() -> Map:
        inverse = small.solve(jacobian, np.eye(len(jacobian)))
        return HostMatrix(space, np.linalg.pinv(jacobian) if inverse is None else inverse)

    return Deferred(space, build)


def _host_diagonal(scales: Map) -> Host:
    space = scales.space
    return space.gather(scales.diagonal).real if isinstance(scales, Diagonal) else np.ones(space.total)


class Dogleg:
    """As in MINPACK, each unknown is measured by the largest length that its column has had."""

    name: ClassVar[str] = "dogleg"

    def __init__(self, setting: Setting, point: Point) -> None:
        self.problem, self.space, self.point = setting.problem, setting.problem.space, point
        self._differences, self._formed = setting.differences, setting.preconditioner.current
        self._is_small, self._f = setting.is_small, self.space.gather(point.f)
        self._rows, self._columns = _host_diagonal(self.problem.rows), np.full(self.space.total, math.inf)
        self._typical = np.minimum(np.abs(self.space.gather(self.problem.start.x)), 1.0)
        self._jacobian, self._radius = np.zeros((0, 0)), math.inf
        self._poor, self._age = _POOR_TRIALS, 0  # the age counts updates

    def step(self) -> Advance | None:
        if self._poor >= _POOR_TRIALS:
            self._differentiate()
            if self._is_small and (move := self._newton_step()):
                return move
        path = self._path()
        for attempt in range(_TRIALS):
            if path is None:
                return None
            trial, step, prediction = self._try(path.step(self._radius))
            if attempt and not self._age and trial.merit >= self.point.merit > prediction / _FUTILE:
                return None
            self._resize(step, self.point.merit - trial.merit, prediction, attempt)
            if trial.merit < self.point.merit:
                return self._accept(trial, step)
            if self._poor >= _POOR_TRIALS:
                return Advance(self.point, None)
            if self._age and trial.merit < WILD * self.point.merit:
                self._update(step, self.space.gather(trial.f))
                path = self._path()
        return None

    def inverse_jacobian(self) -> Map:
        return self._formed

    def _newton_step(self) -> Advance | None:
        """A full step, taken if the next would be shorter (Deuflhard). It cuts across a curved valley.

        A new J must follow one that raises the residual, so it is for problems where that is cheap.
        """
        if (path := self._path()) is None:
            return None
        trial, step, prediction = self._try(path.newton)
        gain, length = self.point.merit - trial.merit, small.norm(path.newton)
        if gain > 0:
            self._resize(step, gain, prediction, 0)
            return self._accept(trial, step)
        following = self._rows * self.space.gather(trial.f)
        if np.isfinite(following).all() and small.norm(path.solve(following)) < _CONTRACTION * length:
            self._poor, self._radius = _POOR_TRIALS, 2 * length
            return self._accept(trial, step)
        self._radius = min(self._radius, small.norm(step / self._columns) / 2)
        return None

    def _path(self) -> DoglegPath | None:
        scaled = self._rows[:, None] * self._jacobian * self._columns
        return (
            DoglegPath(scaled, self._rows * self._f) if np.isfinite(scaled).all() and scaled.any() else None
        )

    def _try(self, scaled_step: Host) -> tuple[Point, Host, float]:
        """The trial, the step that was let through, and the gain that the model predicts for it."""
        step = self._columns * scaled_step
        prediction = self._prediction(step)
        trial, t = limited_trial(self.problem, self.point, self.space.scatter(step), prediction)
        if self.problem.box is None:
            return trial, t * step, t * prediction
        step = self.space.gather(trial.x - self.point.x)
        return trial, step, self._prediction(step)

    def _prediction(self, step: Host) -> float:
        return max(self.point.merit - small.norm(self._rows * (self._f + self._jacobian @ step)), 0.0)

    def _resize(self, step: Host, gain: float, prediction: float, attempt: int) -> None:
        length = small.norm(step / self._columns)
        self._radius = min(self._radius, _RADIUS_LIMIT * length)
        if gain > POOR * prediction:
            self._poor = 0
            self._radius = max(self._radius, 2 * length) if gain > prediction / 2 else self._radius
        else:
            is_wild = not self._age and -gain > WILD**2 * self.point.merit
            self._poor += self._age > 0
            self._radius = length / (_RADIUS_LIMIT * (1 + attempt) if is_wild else 2)

    def _accept(self, trial: Point, step: Host) -> Advance:
        kind, f = "secant" if self._age else "tangent", self.space.gather(trial.f)
        self._update(step, f)
        # A given J is cheap here. Differences are due once slow updates have cost as much as they would.
        if self.problem.has_derivative:
            is_due = trial.merit > _NEWTON_GAIN * self.point.merit
        else:
            is_due = self._age > self.space.total + 2 * _POOR_TRIALS and trial.merit > self.point.merit / 2
        self.point, self._f, self._poor = trial, f, _POOR_TRIALS if is_due else self._poor
        return Advance(trial, kind, is_free=self._poor < _POOR_TRIALS)

    def _differentiate(self) -> None:
        typical = self._typical
        if self._jacobian.size:  # an unknown is no larger than the change in it that would upset an equation
            magnitudes = np.abs(self._jacobian)
            terms = magnitudes @ np.abs(self.space.gather(self.point.x)) + np.abs(self._f)
            felt = np.fmin.reduce(np.where(terms > 0, terms, np.inf)[:, None] / magnitudes, axis=0)
            typical = np.minimum(felt, np.where((typical > 0) | (felt == np.inf), typical, 1.0))
        self._jacobian = host_jacobian(self._differences, self.point, typical)
        self._columns = np.minimum(
            self._columns, 1 / small.column_norms(self._rows[:, None] * self._jacobian)
        )
        self._poor = self._age = 0
        self._formed = _inverse(self.space, self._jacobian)

    def _update(self, step: Host, f: Host) -> None:
        scaled = step / self._columns
        if length := small.norm(scaled):
            error = (f - self._f - self._jacobian @ step) / length
            self._jacobian = self._jacobian + np.outer(error, (scaled / length).conj() / self._columns)
        self._age += 1
