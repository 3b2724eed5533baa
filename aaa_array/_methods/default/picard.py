"""Picard iteration. A map can contract in a norm of its own, in which no other method knows the way down."""

from typing import ClassVar

from ..._problem.point import Point
from ..._vectors.maps import Map
from .setting import Advance, Setting


class Picard:
    name: ClassVar[str] = "Picard"

    def __init__(self, setting: Setting, point: Point) -> None:
        self.problem, self.point, self._preconditioner = setting.problem, point, setting.preconditioner
        self._ceiling = max(point.norm, self.problem.start.norm) / self.problem.space.sqrt_eps

    def step(self) -> Advance | None:
        point = self.point
        self.point = self.problem.trial(point, point.x - point.f if point.image is None else point.image)
        return Advance(self.point, "plain") if self.point.norm < self._ceiling else None

    def inverse_jacobian(self) -> Map:
        return self._preconditioner.current
