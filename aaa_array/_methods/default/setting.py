"""What the methods of the polyalgorithm have in common."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.differences import Differences
from ..._problem.point import Point
from ..._problem.scaled import ScaledProblem
from ..._vectors.maps import Map

# Up to this n, all of J costs little more than one linear solve would.
_SMALL = 50


class Setting(NamedTuple):
    problem: ScaledProblem
    differences: Differences
    preconditioner: Preconditioner
    rng: Callable[[], np.random.Generator]
    n: int
    target: float  # for |F|
    limit: int  # on the factors
    is_memory_free: bool  # the user has left it open
    attracts: bool  # the answer is to be where Picard iteration goes

    @property
    def right(self) -> Map:
        return self.problem.right(self.preconditioner.current, keeps_picard=self.attracts)

    @property
    def is_whole(self) -> bool:
        """Whether the memory has room for all of J."""
        return self.limit == self.n

    @property
    def is_small(self) -> bool:
        return self.limit == self.n <= _SMALL


class Advance(NamedTuple):
    """A new point and its key in `Result.steps`; or the old point and no key, between two Jacobians."""

    point: Point
    kind: str | None
    is_free: bool = False  # the model in hand still pays, so this does not count as a step of the window
    is_escape: bool = False  # it follows the map, perhaps uphill, so earlier residuals measure no progress
    is_lost: bool = False  # every such escape has led nowhere


class LocalMethod(Protocol):
    """One kind of step. Its state lasts for one attempt."""

    name: ClassVar[str]

    def __init__(self, setting: Setting, point: Point) -> None: ...

    def step(self) -> Advance | None:
        """None if it can make no more."""

    def inverse_jacobian(self) -> Map: ...
