"""The memory of a matrix, kept from one right-hand side to the next for as long as that pays."""

import math

from ..._factors.memory import KEPT_FOR_MANY, KEPT_ONCE, Memory
from ..._vectors.space import Space

# Modes stop being carried over after this many solves in a row that were no quicker than the first.
_SETBACKS = 2
# A smaller memory cannot spare half of itself for them.
_ROOMY = 16
# A solve that has not cut its residual to this share tells nothing of its speed.
_TELLING = 0.1


class Recycler:
    def __init__(self, limit: int, is_reused: bool) -> None:
        self.limit, self._setbacks = limit, 0 if is_reused else _SETBACKS
        self._memory: Memory | None = None
        self._cold_cost, self._is_usable = 0.0, False

    @property
    def carries(self) -> bool:
        return self._setbacks < _SETBACKS

    def take(self, space: Space) -> Memory:
        share = KEPT_FOR_MANY if self.carries and self.limit >= _ROOMY else KEPT_ONCE
        if self._memory is None or self._memory.share != share:
            self._memory = None
            self._memory = Memory(space, self.limit, share)
        if self.carries and self._is_usable:
            self._memory.keep_slow_modes()
        else:
            self._memory.clear()
        self._is_usable = False
        return self._memory

    def give_back(self, updates: int, reduction: float, was_scaled: bool) -> None:
        """Modes that cover only part of an indefinite spectrum can slow a solve down. Count such solves."""
        self._is_usable = not was_scaled
        if 0 < reduction < _TELLING:
            cost = updates / -math.log(reduction)
            self._cold_cost = self._cold_cost or cost
            if self.carries:
                self._setbacks = self._setbacks + 1 if cost > self._cold_cost else 0
