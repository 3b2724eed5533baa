"""The current M, and when it was asked for by name, the means to rebuild it or to take a stronger one."""

import math
from collections.abc import Iterator

from .._vectors.maps import Diagonal, Functions, Map, Scaling
from .ladder import Rung, rungs

# A preconditioner is stale once it needs this many times the updates, per digit, that it did when new.
_STALE_RATIO = 2.0


class Preconditioner:
    """`solves` is about the number of whole linear solves that it is to serve."""

    def __init__(
        self, current: Map, name: str | None = None, start_model: Map | None = None, solves: float = 1.0
    ) -> None:
        self.current, self.name, self.solves = current, name, solves
        self.start_model = start_model  # B0, when M is its inverse
        self.is_stale = name is not None
        self.is_given_up = False  # the next refresh builds a stronger one
        self.rung: Rung | None = None
        self._ladder: Iterator[Rung] | None = None
        self._first_cost: float | None = None

    def refresh(self, jacobian: Map) -> bool:
        """Rebuild from J if stale. Returns whether M changed."""
        if not self.is_stale or self.name is None:
            return False
        space, jacobian = jacobian.space, jacobian.stand_in()
        self.is_stale, self._first_cost = False, None
        if space.any_rank(not jacobian.entries):
            if self.name != "auto":
                raise TypeError(f'M="{self.name}" needs A, or the result of jac, as a dense or sparse matrix')
            self.name = None
            return False
        block = jacobian if space.comm is None else jacobian.to_matrix().own_block()
        self._ladder = self._ladder or rungs(self.name, block, space, self.solves)
        self.current = Scaling(space)  # frees the old one first
        while True:
            if self.rung is None or self.is_given_up:
                self.rung = next(self._ladder)
            with space.together():
                built = self.rung.build(block) if space.size else Diagonal(space, space.zeros())
            self.is_given_up = space.any_rank(built is None) and self.can_strengthen
            if not self.is_given_up:
                break
        built = built or Scaling(block.space)
        if space.comm is None:
            self.current = built
        elif self.rung.name == "jacobi":
            self.current = Diagonal(space, built.apply(space.zeros() + 1))
        elif self.rung.name:  # of one kind on every rank, or they would take different paths
            self.current = Functions(space, built.apply, built.adjoint)
        return True

    def report(self, updates: int, reduction: float) -> None:
        """Note that `updates` cut a linear residual by the factor `reduction`."""
        digits = -math.log10(min(max(reduction, 1e-16), 0.99))
        cost = max(updates / digits, 2.0)  # below two updates a digit, no rebuild pays
        self._first_cost = self._first_cost or cost
        self.is_stale = self.name is not None and cost > _STALE_RATIO * self._first_cost

    @property
    def patience(self) -> float:
        """The updates for a digit above which a stronger one would be cheaper; inf if there is none."""
        return self.rung.patience if self.rung else math.inf

    @property
    def can_strengthen(self) -> bool:
        return self.patience < math.inf

    def strengthen(self) -> None:
        self.is_stale = self.is_given_up = True
