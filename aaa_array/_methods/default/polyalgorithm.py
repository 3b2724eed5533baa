"""The default method on a nonlinear problem: it works down a list of attempts."""

import itertools
import math

from ..._driver.ending import Ending
from ..._driver.log import Note
from ..._driver.method import Method, Move, Shortfall, Stalled, Step
from ..._problem.derivatives import is_contradicted
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Map
from .attempts import Origin, Progress, attempts
from .dense import Dogleg
from .equilibration import Equilibration
from .newton_krylov import NewtonKrylov
from .setting import LocalMethod, Setting

# The lengths of jumps, in turn, relative to x; and the least size of an unknown that they assume.
_JUMPS, _LEAST_SIZE = (1.0, 3.0, 0.3, 0.1), 0.1


class Polyalgorithm(Method):
    """It makes the first attempt that is open. One from the best `point` opens again when others have halved
    the merit, and the rest are made once. New scales start the list afresh.
    """

    def __init__(self, setting: Setting, secant_steps: bool, bounds: Array, note: Note) -> None:
        self._note = note
        self.setting, self.problem, self.point = setting, setting.problem, setting.problem.start
        self._secant_steps, self._scales = secant_steps, Equilibration(setting, bounds)
        self._method: LocalMethod | None = None
        self._progress: Progress | None = None  # while the method's attempt lasts
        self._jumps, self._is_derivative_checked = itertools.cycle(_JUMPS), not self.problem.has_derivative
        self._ends: list[Point] = []  # of the last jump, that are still to be tried
        self._index, self._has_krylov_stalled = 0, False
        self.problem.keep_totals(setting.attracts)
        self._scales.before_first_step(setting)
        self._begin_list()

    def inverse_jacobian(self) -> Map:
        return self._method.inverse_jacobian() if self._method else self.setting.preconditioner.current

    def step(self, shortfall: Shortfall) -> Step:
        while True:
            progress = self._progress
            if self._scales.renew(self.point, shortfall):
                self._begin_list()
            elif progress is None or self._method is None:
                if step := self._next_attempt(shortfall):
                    return step
            elif progress.is_over:
                if step := self._end_attempt(progress):
                    return step
            else:
                before = self.problem.spent
                advance = self._method.step()
                progress.add(advance, self.problem.spent - before)
                if progress.attempt.origin is Origin.BEST or progress.has_overtaken(self.point):
                    self.point = progress.best
                if advance and advance.kind:
                    return Move(advance.point, advance.kind)

    def _begin_list(self) -> None:
        self._attempts = attempts(self.setting, self._secant_steps, self.is_derivative_wrong)
        self._opens_at = [math.inf] * len(self._attempts)  # the merit below which each may be made
        self.point, self._progress, self._is_final = self.problem.with_merit(self.point), None, False

    def _first_open(self) -> int | None:
        """All of a large J helps only where Krylov solves have failed, or cost more."""
        may_form = self.setting.is_whole or self._has_krylov_stalled
        for index, attempt in enumerate(self._attempts):
            if self.point.merit < self._opens_at[index] and (may_form or attempt.method is not Dogleg):
                return index
        return None

    def _next_attempt(self, shortfall: Shortfall) -> Step | None:
        index = self._first_open()
        if (index is None or self._attempts[index].origin is Origin.JUMP) and not self._is_final:
            is_done = shortfall.has_acceptable and self.problem.rescalings
            if not is_done and (self._scales.at_stagnation(self.point, shortfall) or self._stop_attracting()):
                self._begin_list()
                return None
            self._is_final = True
            return Stalled(self.point, is_final=True)
        if index is None:
            return Ending.STALLED
        attempt, self._index = self._attempts[index], index
        if issubclass(attempt.method, NewtonKrylov) and self._scales.before_linear_solve(
            self.setting, self.point
        ):
            self._begin_list()
            return None
        self._note(f"method: {attempt.method.name}{attempt.origin.value}")
        self._method = None  # frees the memory of the attempt before
        origin = self.point if attempt.origin is Origin.BEST else self.problem.with_merit(self.problem.start)
        origin = self._jump() if attempt.origin is Origin.JUMP else origin
        self._progress = Progress(attempt, origin, self.problem.objective)
        self._method = attempt.method(self.setting, origin)
        return Move(origin, "jump") if attempt.origin is Origin.JUMP and origin is not self.point else None

    def _end_attempt(self, progress: Progress) -> Step | None:
        """What stops one method may stop them all: bad scaling, rounding, noise or a wrong derivative."""
        self._progress, self._opens_at[self._index] = None, 0.0
        if isinstance(self._method, NewtonKrylov) and progress.attempt.origin is Origin.BEST:
            self._has_krylov_stalled |= self._method.has_stalled or not progress.has_stagnated
        for index, attempt in enumerate(self._attempts):
            # Once escapes have led nowhere, only Picard iteration is left to tell where the map goes.
            is_lost = progress.is_lost and attempt.origin is Origin.BEST
            if is_lost or progress.attempt.rules_out(attempt, progress.has_stagnated):
                self._opens_at[index] = self.point.merit / 2
        if self.point.merit < progress.first_merit and self._scales.after_bounds(self.setting, self.point):
            self._begin_list()
        elif progress.has_stagnated:
            if not self._is_derivative_checked:
                self._is_derivative_checked = True
                if is_contradicted(self.setting.differences, self.point, self.setting.rng()):
                    self.is_derivative_wrong = True
                    self._begin_list()
            return Stalled(self.point)
        return None

    def _stop_attracting(self) -> bool:
        attracted, self.setting = self.setting.attracts, self.setting._replace(attracts=False)
        self.problem.keep_totals(False)
        return attracted

    def _jump(self) -> Point:
        """The better end of a random line through the best point, and next time its other end."""
        problem, space, point = self.problem, self.problem.space, self.point
        if not self._ends:
            length = next(self._jumps) * max(problem.length(point.x), _LEAST_SIZE * math.sqrt(space.total))
            way = space.random(rng := self.setting.rng())
            way = way + 1j * space.random(rng) if space.is_complex else way
            way = problem.columns.apply(way * (length / space.norm(way)))
            ends = [problem.trial(point, point.x + sign * way) for sign in (1, -1)]
            self._ends = [end for end in ends if end.norm < problem.start.norm / space.eps]
            self._ends.sort(key=lambda end: -end.merit)
        return problem.with_merit(self._ends.pop()) if self._ends else point
