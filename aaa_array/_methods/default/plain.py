"""Plain iteration. A map can contract in a norm of its own, in which no other step knows the way down."""

import math

from ..._problem.point import Point
from .stage import Move, Setting


class PlainStage:
    def __init__(self, setting: Setting, point: Point) -> None:
        self.gate, self.point = setting.run.gate, point
        self._ceiling = max(point.norm, setting.run.start.norm) / math.sqrt(self.gate.space.eps)

    def step(self, rival_price: float) -> Move | None:
        point = self.point
        self.point = self.gate.go(point, point.x - point.f if point.image is None else point.image)
        return Move(self.point, "plain") if self.point.norm < self._ceiling else None
