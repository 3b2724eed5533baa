"""The default method when the memory reaches n: all of J on the host, and Levenberg-Marquardt steps."""

import math

import numpy as np

from ..._driver.run import Run
from ..._factors import small
from ..._problem.derivatives import host_jacobian
from ..._problem.system import Point, System
from ..._vectors.arrays import Host
from ..._vectors.maps import Deferred, Map
from ..._vectors.matrices import HostMatrix
from ..safeguard import Curve, Reference

# Each rejected trial shrinks the radius by at least this factor.
_SHRINK = 0.25
_TRIALS = 25
# It shrinks faster after a trial that multiplies the residual by this.
_WILD = 100.0
# The next move may be this many times longer, or its square if the first trial was accepted.
_GROWTH = 4.0
# Broyden's update stands in for new differences while it cuts the residual to this share a step.
_SECANT_RATE = 0.7
# A move that leaves more than this share of the least residual is a poor one.
_POOR = 0.9


def typical_sizes(system: System, start: Point) -> Host:
    """The size below which an unknown counts as zero: its size at the start, or 1."""
    sizes = np.abs(system.space.gather(start.x))
    return np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0 if sizes.any() else system.typical)


def _inverse(run: Run, jacobian: Host) -> Map:
    def build() -> Map:
        inverse = small.solve(jacobian, np.eye(len(jacobian)))
        return HostMatrix(space, np.linalg.pinv(jacobian) if inverse is None else inverse)

    space = run.space
    return Deferred(space, build)


class DenseSteps:
    """Steps from one point on, until one fails or `patience` poor ones come in a row.

    With `careful`, rows and columns of J are equilibrated and differences are central and never reused.
    """

    def __init__(self, run: Run, point: Point, typical: Host, careful: bool = False) -> None:
        self.run, self.point, self.typical, self.careful = run, point, typical, careful
        self.radius = math.inf
        self.rows = self.columns = np.ones(run.space.total)
        self._differentiate()
        if careful:
            sizes = np.maximum(typical, np.abs(run.space.gather(point.x)))
            self.rows = 1 / small.column_norms((self.jacobian * sizes).T)
            self.columns = 1 / small.column_norms(self.rows[:, None] * self.jacobian)
        self.f = run.space.gather(point.f)
        self.reference = Reference(self._merit(self.f))

    def _merit(self, f: Host) -> float:
        return small.norm(self.rows * f) if np.isfinite(f).all() else math.inf

    def _differentiate(self) -> None:
        self.jacobian = host_jacobian(self.run.system, self.point, self.typical, self.careful)
        self.is_fresh = True
        self.run.model = _inverse(self.run, self.jacobian)

    def _try(self, step: Host) -> tuple[Point, Host]:
        space = self.run.space
        trial = self.run.system.evaluate(self.point.x + space.scatter(step))
        return trial, space.gather(trial.f)

    def _search(self) -> tuple[Point, Host, Host] | None:
        """Walk in along the curve. A Jacobian that is not fresh gets one trial, which must go downhill."""
        scaled = self.rows[:, None] * self.jacobian * self.columns
        if not np.isfinite(scaled).all() or not self._merit(self.f):
            return None
        curve, merit = Curve(scaled, self.rows * self.f), self._merit(self.f)
        radius = min(self.radius, curve.newton_length)
        for attempt in range(_TRIALS if 0 < radius < math.inf else 0):
            step = self.columns * curve.step(radius)
            trial, f = self._try(step)
            new = self._merit(f)
            if not self.is_fresh:
                return (trial, f, step) if new < merit else None
            predicted = merit - self._merit(self.f + self.jacobian @ step)
            if self.reference.admits(trial._replace(norm=new), max(predicted, 0.0)):
                self.radius = radius * (_GROWTH if attempt else _GROWTH**2)
                return trial, f, step
            if new == merit:
                break
            radius *= _SHRINK if new < _WILD * merit else _SHRINK ** (2 + attempt // 4)
        return None

    def advance(self, patience: int) -> None:
        run, poor, least = self.run, 0, self._merit(self.f)
        while poor < patience:
            found = self._search()
            if found is None:
                if self.is_fresh:
                    return
                self._differentiate()
                continue
            trial, f, step = found
            run.move(trial, "tangent" if self.is_fresh else "secant")
            merit, old = self._merit(f), self._merit(self.f)
            self.reference.add(merit)
            poor, least = (poor + self.is_fresh, least) if merit > _POOR * least else (0, merit)
            change, self.point, self.f = f - self.f, trial, f
            if self.careful or run.system.has_derivative or merit > _SECANT_RATE * old:
                self._differentiate()
            else:
                length = small.norm(step)
                self.jacobian = (
                    self.jacobian + np.outer(change - self.jacobian @ step, step.conj() / length) / length
                )
                self.is_fresh = False
