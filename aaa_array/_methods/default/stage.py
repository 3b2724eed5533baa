"""What every kind of step has in common."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._driver.run import Run
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.point import Point
from ..._vectors.maps import Map

# Up to this n, all of J costs little more than one linear solve would.
_TINY = 50


@dataclass(frozen=True)
class Setting:
    """`limit` bounds the factors. With `attracts`, the answer is to be where plain iteration goes."""

    run: Run
    preconditioner: Preconditioner
    limit: int
    attracts: bool

    @property
    def right(self) -> Map:
        return self.run.gate.right(self.preconditioner.current, keeps_plain=self.attracts)

    @property
    def is_whole(self) -> bool:
        """Whether the memory has room for all of J."""
        return self.limit == self.run.space.total

    @property
    def is_tiny(self) -> bool:
        return self.is_whole and self.limit <= _TINY


class Move(NamedTuple):
    """A new point and the kind of step that led to it; or the old point and no kind, between two models."""

    point: Point
    kind: str | None
    holds: bool = False  # the model in hand still pays, so this is no time to judge the stage
    is_escape: bool = False  # it follows the map, perhaps uphill, so earlier residuals measure no progress
    is_lost: bool = False  # every attempt at such an escape has led nowhere


class Stage(Protocol):
    """One kind of step, from the point that it was made at. Its state lasts for one turn."""

    def __init__(self, setting: Setting, point: Point) -> None: ...

    def step(self, rival_price: float) -> Move | None:
        """One move, or None if it can make no more. Some other stage gains a digit for `rival_price`."""
