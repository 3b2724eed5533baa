"""Pseudo-transient continuation: implicit Euler steps of x' = -M F, which pass the local minima of |F|."""

import math
from typing import ClassVar

from ..._factors.memory import Memory
from ..._problem.derivatives import jacobian_at
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Functions, Map, compose
from ..linear.correction import Correction
from .newton_krylov import INNER_PATIENCE, model_of
from .setting import Advance, Setting

# A step's equation is solved to this share of |F|, and its length aims at a like error from curvature.
_ACCURACY = 0.25
# The factor by which the time step is cut after a refusal, and the most by which it grows.
_RESIZE = 3.0
_TRIALS = 8
# Beyond this multiple of the first merit, the flow is blowing up.
_BLOW_UP = 100.0


class PseudoTransient:
    """Each step solves (J M + shift) z = -F. The shift is one over the time step, with the sign of J."""

    name: ClassVar[str] = "pseudo-transient"

    def __init__(self, setting: Setting, point: Point) -> None:
        self.setting, self.problem, self.point = setting, setting.problem, point
        self.memory = Memory(self.problem.space, setting.limit)
        self._shift = self._first = self._least = 0.0
        self._model = setting.preconditioner.current
        self._ceiling = _BLOW_UP * point.merit

    def step(self) -> Advance | None:
        problem, space, point, memory = self.problem, self.problem.space, self.point, self.memory
        jacobian = jacobian_at(self.setting.differences, point)
        self.setting.preconditioner.refresh(jacobian)
        f, right, rows = problem.rows.apply(point.f), self.setting.right, problem.rows
        product = compose(rows, compose(jacobian, right)).apply
        self._model = model_of(memory, right, rows)
        if not self._first:
            image = product(f * (1 / point.merit))
            self._first = self._least = space.norm(image)
            self._shift = math.copysign(self._first, space.dot(f, image).real)

        def shifted(v: Array) -> Array:
            return self._shift * v + product(v)

        for _ in range(_TRIALS if 0 < self._first < math.inf else 0):
            memory.clear()
            correction = Correction(memory, Functions(space, shifted, None), -f, point.merit)
            while not (correction.is_exhausted or correction.has_reached(_ACCURACY * point.merit)):
                correction.update()
                if correction.updates >= INNER_PATIENCE:
                    break
            z = correction.least_step()[0]
            trial = problem.trial(point, point.x + right.apply(space.copy(z)))
            error = (
                space.norm(correction.least_residual() + self._shift * z + rows.apply(trial.f)) / point.merit
            )
            if error < 1 and space.dot(z, f).real * self._shift < 0:
                return self._accept(trial, error) if trial.merit < self._ceiling else None
            self._shift *= _RESIZE
        return None

    def inverse_jacobian(self) -> Map:
        return self._model

    def _accept(self, trial: Point, error: float) -> Advance:
        """While the time step grows, the flow is settling, whatever the residual does."""
        self._shift *= max(math.sqrt(error / _ACCURACY), 1 / _RESIZE)
        is_settling = self.problem.space.sqrt_eps * self._first < abs(self._shift) < self._least
        self.point, self._least = trial, min(self._least, (1 - _ACCURACY) * abs(self._shift))
        return Advance(trial, "tangent", is_settling)
