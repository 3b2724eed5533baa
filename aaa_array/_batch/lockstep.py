"""A loop over a group of members, which drops those that have stopped."""

from typing import Any

from .._vectors.arrays import Array
from .problem import Group, Problem


class Lockstep:
    """Each array in a public attribute has an axis over the members of `group`, which shrinks as they stop.

    `whole` is a named tuple of arrays over all the members. Those of the mask get the outcome of the loop.
    """

    def __init__(self, problem: Problem, whole: Any, mask: Array, last_evaluation: float) -> None:
        self.problem, self.layout, self._whole, self._last = problem, problem.layout, whole, last_evaluation
        self.xp, self.space, self.group = self.layout.xp, self.layout.space, Group(problem, mask)
        self.active, self._nobody = self.group.pick(mask), mask & False

    def advance(self) -> None:
        """A few evaluations for all."""
        raise NotImplementedError

    def outcome(self) -> tuple[Array, ...]:
        """The group's part of `whole`."""
        raise NotImplementedError

    @property
    def goes_on(self) -> bool:
        return self.problem.nfev < self._last and self.layout.anyone(self.active)

    def solve(self) -> Any:
        while self.goes_on:
            self.shrink()
            self.advance()
        return self._report()

    def _report(self) -> Any:
        return self.group.put(self._whole, self.outcome())

    def shrink(self) -> None:
        if not self.group.would_shrink(self.active):
            return
        self._whole, kept = self._report(), self.layout.indices(self.active)
        self.group = Group(self.problem, self.group.put(self._nobody, self.active))
        for name, value in vars(self).items():
            if not name.startswith("_"):
                setattr(self, name, self.layout.picked(value, kept))
