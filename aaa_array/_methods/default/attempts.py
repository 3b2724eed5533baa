"""The polyalgorithm's lists, and the one rule for moving on."""

import enum
import functools
import math
from typing import NamedTuple

from ..._problem.objective import Objective
from ..._problem.point import Point
from .anderson import Anderson
from .dense import Dogleg
from .newton_krylov import FullStepNewton, NewtonKrylov
from .picard import Picard
from .setting import Advance, LocalMethod, Setting
from .transient import PseudoTransient

# With less memory than this, the basis of Anderson's steps would break the bound on storage.
_ANDERSON_MEMORY = 4
# An attempt from elsewhere that has cut its own merit to this share may take the lead with a larger |F|.
_LEAD = 1e-2
# On a plateau, to cut the merit to this share is a gain.
_CREEPING = 0.98
# Up to this n, all of J takes 130 MB and a second or two to factorise, which a last resort may.
_LAST_RESORT_SIZE = 4000


class Origin(enum.Enum):
    """The values are for `verbose=True`."""

    BEST = ""
    START = ", from the start"  # the steps so far may have chosen a wrong basin
    JUMP = ", from a random point"  # near the best


class Attempt(NamedTuple):
    """It ends after `patience` steps that have not cut the merit to the share `gain`, or after `budget`
    evaluations that have not gained a digit.
    """

    method: type[LocalMethod]
    patience: int
    budget: float = math.inf
    origin: Origin = Origin.BEST
    gain: float = 0.8

    def rules_out(self, other: "Attempt", has_stagnated: bool) -> bool:
        """Whether the end of this one shows that the other would end too, from the same point."""
        is_same = other.method is self.method and other.origin is self.origin is Origin.BEST
        return is_same and (other.patience <= self.patience if has_stagnated else other.budget <= self.budget)


def attempts(setting: Setting, secant_steps: bool, is_derivative_wrong: bool) -> list[Attempt]:
    problem = setting.problem
    has_anderson = secant_steps and (setting.is_whole or setting.limit >= _ANDERSON_MEMORY)
    has_jacobian = (problem.has_derivative or problem.forms_matrix) and not is_derivative_wrong
    may_form = setting.is_whole or (setting.is_memory_free and setting.n <= _LAST_RESORT_SIZE)
    kinds = setting.attracts, setting.is_small, setting.is_whole
    found = _listed(setting.n, *kinds, may_form, has_anderson, has_jacobian)
    if problem.objective:  # to start again would give up what it has fallen by
        found = [attempt for attempt in found if attempt.origin is Origin.BEST] + [Attempt(Picard, 100)]
    return [a for a in found if a.method in (Anderson, Picard)] if is_derivative_wrong else found


@functools.lru_cache
def _listed(
    n: int,
    attracts: bool,
    is_small: bool,
    whole: bool,
    may_form: bool,
    has_anderson: bool,
    has_jacobian: bool,
) -> list[Attempt]:
    """Anderson's steps come first unless J is given. They are quick, and so are their failures.

    They come again later, since on a nonsmooth problem they can cross a plateau that stops Newton's method.
    The numbers are round ones from a search over some 300 problems.
    """
    opens, start, jump = has_anderson and not has_jacobian, Origin.START, Origin.JUMP
    krylov_budget = n / 2 if whole else 2 * n if may_form else math.inf  # beside the n that all of J costs
    # fmt: off
    #        is listed if           method           patience
    if attracts:
        listed = [
            (opens,           Attempt(Anderson,        20,             budget=20)),
            (True,            Attempt(NewtonKrylov,    6)),
            (has_anderson,    Attempt(Anderson,        100,            budget=100)),
            (True,            Attempt(Picard,          100,            budget=100)),
            (has_anderson,    Attempt(Anderson,        100)),
            (True,            Attempt(Picard,          100,            origin=start)),
        ]
    elif is_small:
        listed = [
            (opens,           Attempt(Anderson,        min(n, 20),     budget=2 * n + 2)),
            (True,            Attempt(Dogleg,          4)),
            (opens,           Attempt(Anderson,        min(3 * n, 60), gain=_CREEPING)),
            (opens and n > 1, Attempt(Dogleg,          2,              origin=start)),
            (True,            Attempt(FullStepNewton,  min(3 * n, 12), origin=start)),
            *[(True,          Attempt(Dogleg,          2,              origin=jump))] * min(2 * n + 1, 16),
        ]
    else:
        listed = [
            (opens,           Attempt(Anderson,        12,             budget=20)),
            (has_jacobian,    Attempt(FullStepNewton,  6)),
            (True,            Attempt(NewtonKrylov,    6,              budget=krylov_budget)),
            (has_anderson,    Attempt(Anderson,        60,             min(2 * n, 1000), gain=_CREEPING)),
            (may_form,        Attempt(Dogleg,          2,              budget=3 * n)),
            (True,            Attempt(PseudoTransient, 50,             origin=start)),
            (not whole,       Attempt(NewtonKrylov,    6,              origin=start)),
            (whole,           Attempt(Dogleg,          2,              origin=start)),
            (has_anderson,    Attempt(Anderson,        60,             gain=_CREEPING)),
            (True,            Attempt(NewtonKrylov,    4,              origin=jump)),
        ]
    # fmt: on
    return [attempt for is_open, attempt in listed if is_open]


class Progress:
    """The best point of one attempt, and whether the attempt is over."""

    def __init__(self, attempt: Attempt, origin: Point, objective: Objective | None) -> None:
        self.attempt, self.first_merit, self.best, self._objective = attempt, origin.merit, origin, objective
        self.is_over = self.has_stagnated = self.is_lost = False
        self._gained, self._idle = origin.merit, 0  # the merit at the last gain, and the steps since
        self._digit, self._work = origin.merit, 0  # that at the last digit, and the work since

    def add(self, advance: Advance | None, work: int) -> None:
        if advance is None:
            self.is_over = self.has_stagnated = True
            return
        attempt, point, self.is_lost = self.attempt, advance.point, advance.is_lost
        has_descended = self._objective and self._objective.has_fallen(self.best.level, point.level)
        if point.merit < self.best.merit or advance.is_escape or advance.is_lost or has_descended:
            self.best = point
        self._idle, self._work = self._idle + (not advance.is_free), self._work + work
        if point.merit < attempt.gain * self._gained or advance.is_escape or has_descended:
            self._gained, self._idle = point.merit, 0
        if point.merit < self._digit / 10 or advance.is_escape:
            self._digit, self._work = point.merit, 0
        self.has_stagnated = self._idle >= attempt.patience
        is_slow = self._work >= attempt.budget and not advance.is_free
        self.is_over = self.has_stagnated or is_slow or self.is_lost

    def has_overtaken(self, point: Point) -> bool:
        """Under scales taken at the point, the start may have the lower merit for no gain at all."""
        best = self.best
        return best.merit < point.merit and (best.norm < point.norm or best.merit < _LEAD * self.first_merit)
