"""A number that a map's Picard steps never raise, and that other steps are not allowed to."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._vectors.arrays import Array, is_complex, unmasked
from .._vectors.libraries import as_array, to_host
from .._vectors.space import Space

# A long sum is uncertain by about this many roundings of its value.
_ROUNDINGS = 16
CONTRADICTED = (
    "A plain step raised the objective, or left it not finite, so it may have refused good steps. It must be "
    "a number that plain steps lower, such as a negative log-likelihood."
)


class Objective:
    """Its value at a point is that point's `level`: NaN or inf outside the map's domain."""

    def __init__(self, function: Callable[[Array], Any], space: Space) -> None:
        self._function, self._space = function, space
        self._x: Array = None
        self._level = math.nan
        self.is_contradicted = False  # a Picard step raised it

    def level(self, x: Array) -> float:
        """A sum over the ranks orders points alike, whether each gives its own part or the whole."""
        if x is not self._x:
            value = as_array(unmasked(self._function(x)), "the result of objective")
            if math.prod(value.shape) != 1:
                raise TypeError(
                    f"objective must return one number, not an array of shape {tuple(value.shape)}"
                )
            number = to_host(value).item()
            if is_complex(value.dtype):  # as a logarithm may be outside its domain
                number = (
                    number.real if abs(number.imag) <= self._space.eps_1_4 * abs(number.real) else math.nan
                )
            self._x, self._level = x, float(self._space.sum_ranks(np.array([float(number)]))[0])
        return self._level

    def has_fallen(self, before: float, after: float) -> bool:
        return before - after > _ROUNDINGS * self._space.eps * abs(after)

    def admits(self, before: float, x: Array) -> bool:
        """-inf is refused too: it marks a collapse, such as that of a cluster onto one point."""
        after = self.level(x)
        return math.isfinite(after) and not self.has_fallen(after, before)

    def note_picard_step(self, before: float, after: float) -> None:
        has_risen = after - before > math.sqrt(self._space.eps) * max(abs(before), 1.0)
        self.is_contradicted |= has_risen or not after < math.inf
