"""What the test is applied to: one system or a batch of them, and what its run already knows.

A *member* is one system. `Numbers` and `Flags` have an entry for each, and broadcast against vectors. For a
single system they are Python's float and bool, for which `unless` stands in for `& ~`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._problem.point import Point
from .._vectors.arrays import Array
from .._vectors.maps import Map
from .._vectors.space import Space

Numbers: TypeAlias = Any
Flags: TypeAlias = Any


def unless(flags: Flags, others: Flags) -> Flags:
    return flags & (not others if isinstance(others, bool) else ~others)


class Members(Protocol):
    """Reductions over the unknowns of each member."""

    space: Space
    n: int

    def safe_norm(self, v: Array) -> Numbers: ...
    def peak(self, v: Array) -> Numbers: ...
    def dot(self, u: Array, v: Array) -> Numbers: ...
    def all(self, mask: Array) -> Flags: ...
    def any(self, mask: Array) -> Flags: ...
    def count(self, mask: Array) -> Numbers: ...
    def anyone(self, flags: Flags) -> bool: ...
    def where(self, flags: Flags, a: Any, b: Any) -> Any: ...
    def quotient(self, a: Numbers, b: Numbers) -> Numbers: ...
    def log(self, a: Numbers) -> Numbers: ...

    def signs(self, rng: np.random.Generator) -> Array:
        """As `Space.signs`, and the same for every member."""

    def one_by_one(self, mask: Array) -> Iterator[Array]:
        """Masks that take the entries of this one in turn: at most one of each member."""


class Single:
    """The `Members` of one system, which may be spread over ranks."""

    anyone = bool

    def __init__(self, space: Space) -> None:
        self.space, self.n, self.safe_norm, self.peak = space, space.total, space.norm, space.peak
        self.any, self.count, self.signs = space.anywhere, space.count, space.signs

    def dot(self, u: Array, v: Array) -> float:
        return self.space.dot(u, v).real

    def all(self, mask: Array) -> bool:
        return not self.any(~mask)

    def where(self, flags: bool, a: Any, b: Any) -> Any:
        return a if flags else b

    def quotient(self, a: float, b: float) -> float:
        return a / b if b else math.inf

    def log(self, a: float) -> float:
        return math.log(a) if a else -math.inf

    def one_by_one(self, mask: Array) -> Iterator[Array]:
        space = self.space
        for index in np.flatnonzero(space.gather(space.cast(mask))):
            yield space.unit(int(index)) != 0


class Subject:
    """F, as the test may evaluate it. `target` bounds its norm."""

    members: Members
    start: Point
    target: Numbers
    is_map = False
    b: Array = None  # of A x = b
    matrix: Map | None = None  # A, if it has entries

    def evaluate(self, x: Array, flags: Flags) -> Point:
        """Only the flagged members need it."""
        raise NotImplementedError

    def change(self, point: Point, shift: Array, flags: Flags) -> Array:
        """F(x + shift) - F(x) for the flagged members, and 0 for the others."""
        raise NotImplementedError

    def sizes(self, v: Array) -> Array:
        """The modulus of each entry."""
        return abs(v)

    def precision(self, point: Point) -> float:
        """The relative error in F."""
        return self.members.space.eps


class Secant(NamedTuple):
    """A step that ended at x. `ratio` is the residual at x over the change that the step made in it."""

    step: Array
    ratio: Numbers
    before: Numbers  # |F| where it began
    change: Array = None  # in F, if that is known


class History(NamedTuple):
    secants: tuple[Secant, ...]  # the last step, and any longer stretch that it ends
    largest: Array  # the largest size that each unknown is known to have had
    spare_evaluations: Numbers = 0.0  # for single unknowns, at one each
    least_error: Numbers = 0.0  # in some unknown, by what earlier steps have shown of |J^-1|
