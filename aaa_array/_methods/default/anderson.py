"""Anderson acceleration of type II, at one evaluation a step."""

from typing import ClassVar

from ... import methods
from ..._problem.point import Point
from ..._vectors.maps import Map
from ..secant.iteration import SecantIteration
from ..secant.model import SecantModel
from .setting import Advance, Setting

# More pairs than this cost time and save no evaluations.
_PAIRS = 12
_UNDAMPED = methods.Anderson2()


class Anderson:
    """A residual is treated as the map x - beta M F, whose Picard steps cross the local minima of |F|."""

    name: ClassVar[str] = "Anderson"

    def __init__(self, setting: Setting, point: Point) -> None:
        self.problem, self.attracts = setting.problem, setting.attracts
        pairs = min(
            setting.limit if setting.is_whole else setting.limit // 2, _PAIRS
        )  # each takes three rows
        self.model = SecantModel(
            _UNDAMPED, pairs, setting.right, True, self.problem.rows, self.problem.objective is not None
        )
        self.iteration = SecantIteration(self.model, point, True, True, self.problem.feasible)
        if not setting.attracts:
            self.iteration.calibrate(setting.differences)

    def step(self) -> Advance | None:
        iteration = self.iteration
        while not iteration.failures:
            if iteration.receive(self.problem.evaluate(iteration.propose(), self.model.measure)):
                if not self.attracts:
                    return Advance(iteration.point, iteration.kind)
                return Advance(
                    iteration.point, iteration.kind, False, iteration.is_escaping, iteration.is_lost
                )
        return None

    def inverse_jacobian(self) -> Map:
        return self.model.snapshot()
