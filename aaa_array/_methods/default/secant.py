"""Secant steps: Anderson's type II, at one evaluation each."""

from ... import methods
from ..._problem.point import Point
from ..secant.iteration import SecantIteration
from ..secant.model import SecantModel
from .stage import Move, Setting

# More pairs than this cost time and save no evaluations.
_PAIRS = 12


class SecantStage:
    """A residual is treated as the map x - beta M F, whose plain steps cross the hollows in |F|."""

    def __init__(self, setting: Setting, point: Point) -> None:
        self.gate, self.attracts = setting.run.gate, setting.attracts
        pairs = min(
            setting.limit if setting.is_whole else setting.limit // 2, _PAIRS
        )  # each takes three rows
        self.model = SecantModel(methods.Anderson2(), pairs, setting.right, True, self.gate.rows)
        setting.run.use_model(self.model.snapshot())
        self.iteration = SecantIteration(
            self.model, point, guarded=True, attracts=True, fence=self.gate.fence
        )
        if not setting.attracts:
            self.iteration.calibrate(self.gate)

    def step(self, rival_price: float) -> Move | None:
        iteration = self.iteration
        while not iteration.failures:
            if iteration.receive(self.gate.evaluate(iteration.propose(), self.model.measure)):
                is_escape = self.attracts and iteration.escape.is_under_way
                is_escape |= bool(iteration.horizon) and iteration.has_descended
                is_lost = self.attracts and not iteration.escape.is_allowed
                return Move(iteration.point, iteration.kind, is_escape=is_escape, is_lost=is_lost)
        return None
