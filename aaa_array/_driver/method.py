"""What the loop asks of a method, and what a step can give it."""

from typing import NamedTuple

from .._problem.point import Point
from .._termination.subject import Secant
from .._vectors.arrays import Array
from .._vectors.maps import Map
from .ending import Ending


class Move(NamedTuple):
    """An evaluated point, and its key in `Result.steps`. With no key, it is where the last `Updates` led."""

    point: Point
    kind: str | None
    secant: Secant | None = None  # the last stretch of those updates


class Updates(NamedTuple):
    """The residual norms of a linear solve by its recurrence, and x if a callback is to see it."""

    norms: list[float]
    x: Array
    products: int  # for each update


class Stalled(NamedTuple):
    """A point that one method has failed to improve; with `is_final`, that all have."""

    point: Point
    is_final: bool = False


Step = Move | Updates | Stalled | Ending


class Shortfall(NamedTuple):
    """What the termination test last found wanting."""

    excess: float = 1.0  # of the worst equation, or of the error in x, over its tolerance
    has_acceptable: bool = False  # there is a point to fall back on
    scales: Array = None  # for the rows, if some equation is unmet, and too small for the merit to see

    @property
    def is_hidden(self) -> bool:
        return self.scales is not None


class Method:
    is_derivative_wrong = False  # a given J has been seen to disagree with F

    def step(self, shortfall: Shortfall) -> Step:
        raise NotImplementedError

    def inverse_jacobian(self) -> Map:
        raise NotImplementedError

    def pending(self) -> Move | None:
        """Evaluate the x that updates have led to since the last evaluation, if there is one."""
        return None

    def close(self) -> None:
        """No step follows."""
