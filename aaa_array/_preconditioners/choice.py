"""When to leave one preconditioner for another. It goes by counts, never by a clock, so runs repeat.

There is one rule. The rate of convergence tells what it would cost to finish with the current candidate. If
another is expected to cost less, set-up included, that one takes over. The loser stays on the list.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._vectors.maps import Map
from .entries import Entries

# The digits that a whole solve is taken to need.
DIGITS = 8
# A candidate that has disappointed, or that does not suit the matrix, is expected to cost this many times
# as much. A residual may also rest on a plateau before it falls, so none is left for one whose set-up and
# doubt cost this many times what it has had.
DOUBT = 10
# For the same reason, the recent rate counts as no worse than the average over this.
_PLATEAU = 3
# The rate is looked at after this share more of the products, or this many.
_SPACING, _LEAST_SPACING = 0.2, 2


class Candidate(NamedTuple):
    """`build` may give None. The costs are in units of one entry of a sparse product.

    `updates` is the likely number for a solve, and `trial` the least from which a rate can be told.
    """

    name: str | None
    build: Callable[[Entries], Map | None]
    setup: float = 0.0
    update: float = 1.0
    updates: float = 1.0
    trial: int = 4
    doubt: float = 1.0
    remark: str = ""
    is_collective: bool = False  # all ranks build it together, and not each from its own block

    def running(self, solves: float) -> float:
        return solves * self.updates * self.update

    def total(self, solves: float) -> float:
        return self.doubt * (self.setup + self.running(solves))

    def doubted(self) -> "Candidate":
        return self._replace(doubt=DOUBT * self.doubt)


def unknown(entries: Entries) -> None:
    """In place of `build`, it marks a stand-in for candidates that only a look at the matrix can name.

    The look is taken when a candidate of the stand-in's cost would be.
    """


@dataclass(eq=False)
class _Listed:
    candidate: Candidate
    expected: float
    departures: int = 0


class Choice:
    """Among candidates in the order of their likely cost, for about that many `solves`."""

    def __init__(self, candidates: Iterator[Candidate], solves: float) -> None:
        self._unlisted, self._solves = candidates, solves
        self._listed: list[_Listed] = []
        self._current: _Listed = None  # type: ignore[assignment]
        self._list_next()
        self._take(self._rival(math.inf, math.inf) or self._listed[0])

    @property
    def current(self) -> Candidate:
        return self._current.candidate

    def _list_next(self) -> None:
        if candidate := next(self._unlisted, None):
            self._listed.append(_Listed(candidate, candidate.total(self._solves)))

    def _take(self, listed: _Listed) -> None:
        self._current, self._look = listed, float(_LEAST_SPACING)
        self._marks = [(0.0, 0.0)]  # the products and the digits since then
        if listed is self._listed[-1]:
            self._list_next()

    def _rival(self, cost: float, stake: float) -> _Listed | None:
        """The candidate that is expected to cost least, if that is below `cost` and risks at most `stake`."""
        while True:
            rivals = [
                listed for listed in self._listed if listed is not self._current and listed.expected < cost
            ]
            best = min(rivals, key=lambda listed: listed.expected, default=None)
            if best is None or best.expected - best.candidate.running(self._solves) > stake:
                return None
            if best.candidate.build is not unknown:
                return best
            self._listed.remove(best)
            self._list_next()

    @property
    def due(self) -> float:
        """The products until the next look."""
        return self._look - self._marks[-1][0]

    def note(self, products: float, digits: float) -> None:
        self._marks.append((self._marks[-1][0] + products, self._marks[-1][1] + digits))

    def _rate(self) -> float:
        """The digits for a product, over the later half of the products."""
        products, digits = self._marks[-1]
        while self._marks[1][0] <= products / 2:
            del self._marks[0]
        began, before = self._marks[0]
        return max((digits - before) / (products - began), digits / products / _PLATEAU, 1e-16)

    def moves_on(self, digits: float) -> bool:
        """Take another candidate, if it is time to look and one would gain the digits left for less."""
        products, listed, current = self._marks[-1][0], self._current, self.current
        if self.due > 0:
            return False
        self._look = products + max(_SPACING * products, _LEAST_SPACING)
        if products < current.trial:
            return False
        cost = (digits + DIGITS * (self._solves - 1)) * current.update / self._rate()
        if (rival := self._rival(cost, DOUBT * (current.setup + products * current.update))) is None:
            return False
        # A short trial says little, so its cost is believed only within bounds. They widen with each trial.
        total, listed.departures = current.total(self._solves), listed.departures + 1
        most = DOUBT**listed.departures * max(total, DOUBT * products * current.update)
        listed.expected = min(max(cost, DOUBT * total), most)
        self._take(rival)
        return True

    def drops_current(self) -> bool:
        """Take another candidate for good, since this one has failed. False if there is none."""
        if (rival := self._rival(math.inf, math.inf)) is None:
            return False
        self._current.expected = math.inf
        self._take(rival)
        return True
