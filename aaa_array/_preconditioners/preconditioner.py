"""The current M, and when it was asked for by name, the means to rebuild it or to take another."""

import math
from collections.abc import Callable

from .._vectors.maps import Diagonal, Functions, Map, Scaling
from .across_ranks import across_ranks
from .candidates import candidates
from .choice import Candidate, Choice
from .entries import Entries

# A preconditioner is stale once it needs this many times the updates, per digit, that it did when new.
_STALE_RATIO = 2.0


def _digits(factor: float) -> float:
    return -math.log10(max(factor, 1e-16)) if factor < 1 else 0.0


class Preconditioner:
    """`solves` is about the number of whole linear solves that it is to serve.

    Unless it `is_watched`, by calls of `gives_way`, it starts with the candidate that is likely to be best.
    """

    def __init__(
        self,
        current: Map,
        name: str | None = None,
        start_model: Map | None = None,
        solves: float = 1.0,
        is_watched: bool = True,
    ) -> None:
        self.current, self.name, self.solves, self.is_watched = current, name, solves, is_watched
        self.start_model = start_model  # B0, when M is its inverse
        self.is_stale = name is not None
        self.is_replaced = False  # the next refresh builds another candidate
        self.built: Candidate | None = None
        self.has_failed = False  # no candidate could be built, and M is the identity
        self.read: Callable[[Map], Entries] = Entries
        self.note: Callable[[str], None] | None = None  # is told of each set-up before it starts
        self._choice: Choice | None = None
        self._entries: list[Entries] = []  # the latest, for the candidates that are yet to be listed
        self._first_cost: float | None = None

    def refresh(self, jacobian: Map) -> bool:
        """Rebuild from J if stale. Returns whether M changed."""
        if not self.is_stale or self.name is None:
            return False
        space, jacobian = jacobian.space, jacobian.stand_in()
        self.is_stale, self.is_replaced, self._first_cost = False, False, None
        if space.any_rank(not jacobian.entries):
            if self.name != "auto":
                raise TypeError(f'M="{self.name}" needs A, or the result of jac, as a dense or sparse matrix')
            self.name = None
            return False
        if not self._entries or self._entries[0].matrix is not jacobian:
            self._entries[:] = [self.read(jacobian)]
        latest, entries = self._entries, self._entries[0]
        if (choice := self._choice) is None:
            is_spread = space.comm is not None and space.comm.Get_size() > 1 and entries.spread
            lister = across_ranks if is_spread else candidates
            choice = self._choice = Choice(
                lister(self.name, lambda: latest[0], space, self.solves, self.is_watched), self.solves
            )
        self.current = Scaling(space)  # frees the old one first
        while True:
            if self.note:
                again = ", rebuilt" if choice.current is self.built else ""
                self.note(f"M: {choice.current.name or 'none'}{again}")
            with space.together():
                is_idle = not (space.size or choice.current.is_collective)
                made = Diagonal(space, space.zeros()) if is_idle else choice.current.build(entries)
            if not (space.any_rank(made is None) and choice.drops_current()):
                break
        self.built, self.has_failed = choice.current, space.any_rank(made is None)
        made = made or Scaling(entries.space)
        if space.comm is None or (self.built.is_collective and not self.has_failed):
            self.current = made
        elif self.built.name == "jacobi":
            self.current = Diagonal(space, made.apply(space.zeros() + 1))
        elif self.built.name:  # of one kind on every rank, or they would take different paths
            self.current = Functions(space, made.apply, made.adjoint)
        return True

    def take(self, name: str) -> None:
        """Go on with an M by that name, where there was none."""
        self.name, self.is_stale, self.is_replaced = name, True, True

    def report(self, updates: int, reduction: float) -> None:
        """Note that `updates` cut a linear residual by the factor `reduction`."""
        digits = _digits(min(reduction, 0.99))
        cost = max(updates / digits, 2.0)  # below two updates a digit, no rebuild pays
        self._first_cost = self._first_cost or cost
        is_slow = self.name is not None and cost > _STALE_RATIO * self._first_cost
        self.is_stale = self.is_replaced or is_slow

    @property
    def due(self) -> float:
        """The products after which `gives_way` should be called."""
        return self._choice.due if self._choice and self.name else math.inf

    def gives_way(self, products: int, reduction: float, left: float) -> bool:
        """Note that some products cut a residual by one factor, and that it must yet be cut by another.

        Returns whether another M is to take over.
        """
        if self._choice and self.name and not self.is_replaced:
            self._choice.note(products, _digits(reduction))
            if self._choice.moves_on(_digits(left)):
                self.is_stale = self.is_replaced = True
        return self.is_replaced

    def give_up(self) -> bool:
        """This M has failed. Returns whether there is another."""
        if self._choice and self.name and not self.is_replaced and self._choice.drops_current():
            self.is_stale = self.is_replaced = True
        return self.is_replaced
