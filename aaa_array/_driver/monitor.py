"""When to apply the termination test to a single run, and what its findings lead to."""

import math
from typing import NamedTuple

import numpy as np

from .._problem.differences import Differences
from .._problem.point import Point
from .._problem.scaling import BAD_SPREAD, is_uneven
from .._problem.system import LinearSystem
from .._termination.criteria import Assessment, assess, assess_given, is_warm
from .._termination.equations import TAIL, Stall
from .._termination.probes import Probes
from .._termination.runaway import has_outgrown_map
from .._termination.subject import History, Secant, Single, Subject
from .._termination.tolerance import residual_target
from .._vectors.arrays import Array
from .ending import Ending
from .method import Shortfall
from .trail import DIGIT, Trail

# Evaluations that any run can afford, before it is excused from anything: about one short solve.
_EFFORT = 30
# Unknowns are tried at 0 again once the merit is this share of what it was, and a failed test at its square.
_RETEST = 1e-2
# A residual that changes by less than this share in a step is flat.
_FLAT = 1e-4
# An equation cannot be met without scaling, unless its tolerance is this many roundings of the largest.
_HIDDEN = 10.0
# After this many rescalings an acceptable point is the answer.
_RESCALINGS = 4
# Single unknowns are probed with this share of the evaluations so far, up to the last number. In even units,
# where none is likely to have been flung far, the second number of them does not count.
_SPARE_SHARE, _QUICK, _MOST_SPARE = 0.2, 16, 64


class Outcome(NamedTuple):
    ending: Ending
    point: Point | None = None  # on which a success rests


class Tolerances(NamedTuple):
    rtol: float | None
    atol: float | None
    each: Array = None  # an atol for each equation


class _System(Subject):
    def __init__(self, differences: Differences, target: float) -> None:
        problem, system = differences.problem, differences.system
        self.members, self.start, self.target = Single(problem.space), problem.start, target
        self.is_map, self._differences = problem.is_map, differences
        self._evaluate, self._with_merit = system.evaluate, problem.with_merit
        if isinstance(system, LinearSystem):
            self.b, self.matrix = system.b, system.matrix if system.matrix.entries else None

    def evaluate(self, x: Array, flags: bool) -> Point:
        return self._with_merit(self._evaluate(x))

    def change(self, point: Point, shift: Array, flags: bool) -> Array:
        return self._differences.change(point, self.members.space.cast(shift))

    def precision(self, point: Point) -> float:
        self._differences.calibrate(point, np.random.default_rng(1))
        return self._differences.precision


class Monitor:
    """`target` is a residual norm that meets the tolerance, and `bounds` has one for each equation if given.

    An *acceptable* point passes only if its smallest unknowns count as 0. It is the answer if the work of
    scaling and solving again leads nowhere.
    """

    def __init__(self, differences: Differences, tolerances: Tolerances) -> None:
        self.problem = problem = differences.problem
        self.space, start, system = problem.space, problem.start, differences.system
        rtol, atol, each = tolerances
        self._is_linear, self.is_default = isinstance(system, LinearSystem), rtol is atol is each is None
        reference = self.space.norm(system.b) if isinstance(system, LinearSystem) else start.norm
        self.target = residual_target(self.space, rtol, atol, reference if reference < math.inf else 0.0)
        self.bounds: Array = None
        if each is not None:
            self.bounds = residual_target(self.space, rtol, each, abs(start.f))
            self.target = self.space.norm(self.bounds)
        self._subject, self.shortfall = _System(differences, self.target), Shortfall()
        self._trail, self._first_target = Trail(problem, Single(self.space), self.is_default), self.target
        self._near = max(self.target / self.space.eps_1_4, self.space.eps_1_4 * start.norm)  # to the end
        self._may_be_warm = self.is_default and not self._is_linear
        self._last_norm = self._largest_residual = start.norm
        self._acceptable: Point | None = None
        self._deadline = self._patience = math.inf  # the work at which that is the answer, and its delay
        self._unmet: Array = None  # the bounds on the equations, at the last test that they failed
        self._forget_merits(start)

    def _forget_merits(self, point: Point) -> None:
        """Those at which a test failed, zeros were tried, and one method or all had stalled."""
        self._failed_at, self._zeroed_at, self._stalled_at = point.merit, math.inf, [math.inf, math.inf]
        self._rescalings = self.problem.rescalings
        if self._rescalings:
            self._trail.restart(point)
            self.shortfall, self._deadline = (
                self.shortfall._replace(scales=None),
                self.problem.spent + self._patience,
            )

    def at_start(self) -> Outcome | None:
        start, space = self.problem.start, self.space
        if start.norm <= self.target:
            return self._test(start, None, Stall.NOTHING)
        is_suspect = self._may_be_warm and start.norm <= space.sqrt_eps * space.norm(start.x)
        return self.at_stall(start, is_final=False) if is_suspect else None

    def after_move(self, point: Point, secant: Secant | None = None) -> Outcome | None:
        """`secant` is given by a linear solve, whose points are few and far apart."""
        if self._rescalings != self.problem.rescalings:
            self._forget_merits(point)
        if has_gained := self._trail.arrive(point, secant, self.target, self._near):
            self._deadline = self.problem.spent + self._patience
        if self.problem.is_map and self._has_outgrown_map(point):
            return Outcome(Ending.RUNAWAY)
        is_free = secant and self._subject.matrix is not None  # and may find the residual at the floor
        if (is_free or self._is_due(point, has_gained)) and (
            outcome := self._test(point, secant, Stall.NOTHING)
        ):
            return outcome
        self._trail.leave(point, self._near)
        return self._fall_back(is_final=False) if self._acceptable else None

    def at_stall(self, point: Point, is_final: bool) -> Outcome | None:
        point, outcome = self.problem.with_merit(point), None
        if self._rescalings != self.problem.rescalings:
            self._forget_merits(point)
        if self.problem.is_map and has_outgrown_map(self._subject, point, self._largest_residual):
            return Outcome(Ending.RUNAWAY)
        may_be_at_floor = self._is_linear or point.norm <= DIGIT * self._near or is_warm(self._subject, point)
        if point.merit <= self._stalled_at[is_final] / 2 and (is_final or may_be_at_floor):
            self._stalled_at[is_final] = point.merit
            outcome = self._test(point, None, Stall.ALL_METHODS if is_final else Stall.ONE_METHOD)
        if self._acceptable and not (outcome and outcome.point):
            return self._fall_back(is_final or outcome is not None)
        return outcome

    def _has_outgrown_map(self, point: Point) -> bool:
        last, self._last_norm = self._last_norm, point.norm
        self._largest_residual = max(self._largest_residual, point.norm)
        is_suspect = point.norm <= self.target or abs(point.norm - last) < _FLAT * point.norm
        return is_suspect and has_outgrown_map(self._subject, point, self._largest_residual)

    def _is_due(self, point: Point, has_gained: bool) -> bool:
        """Whether the test could pass. In a slow run it may find a singular root at 0 short of the target."""
        if not self.is_default:
            return point.norm <= self.target
        if self._may_be_warm and self.problem.spent >= _EFFORT:
            self._relieve_warm_start(point)
        if point.norm > self.target:
            is_slow = has_gained and point.norm <= self._near and self.problem.spent >= 2 * _EFFORT
            return is_slow and not self._is_linear
        is_new = self._unmet is None or point.merit <= _RETEST**2 * self._failed_at
        return is_new or not self.space.anywhere(abs(point.f) > self._unmet)

    def _relieve_warm_start(self, point: Point) -> None:
        """It is held to the target of a start at 0. Only after some effort, as x may be mostly an offset."""
        self._may_be_warm = False
        if is_warm(self._subject, point):
            cold = self.space.sqrt_eps * self.space.norm(Probes(self._subject, point).along_x(True))
            self.target = self._subject.target = max(self.target, cold if cold < math.inf else 0.0)
            self._near = max(self._near, self.target / self.space.eps_1_4)

    def _test(self, point: Point, secant: Secant | None, stall: Stall) -> Outcome | None:
        spent, history = self.problem.spent, self._trail.history(point, secant)
        found = (self._assess if self.is_default else self._assess_given)(point, history, stall)
        if found.passes:
            return Outcome(self._success(found.point), found.point)
        if found.runs_away:
            return Outcome(Ending.RUNAWAY)
        self._deadline += self.problem.spent - spent  # the test's own work is no attempt to do better
        self._note_failure(found)
        if stall is Stall.NOTHING or not found.is_at_floor or (self.is_default and point.norm <= self.target):
            return None
        return Outcome(Ending.NOISE if found.is_noisy else Ending.PRECISION)

    def _assess(self, point: Point, history: History, stall: Stall) -> Assessment:
        problem, space, spent = self.problem, self.space, self.problem.spent
        if self._is_linear:  # no iterates tell the scale of each unknown, so the column scales stand in
            columns = abs(problem.columns.apply(space.zeros() + 1))
            history = history._replace(largest=columns * space.peak(point.x / columns))
        else:
            is_even = not (problem.rescalings or is_uneven(space, abs(point.x), BAD_SPREAD))
            spare = min(_SPARE_SHARE * (spent - _QUICK * is_even), _MOST_SPARE)
            history = History(history.secants, history.largest, spare, history.least_error)
        tries_zeros = point.merit < _RETEST * self._zeroed_at or stall is Stall.ALL_METHODS
        found = assess(self._subject, point, history, True, stall, tries_zeros)
        self._zeroed_at = point.merit if tries_zeros and problem.spent > spent else self._zeroed_at
        return found

    def _assess_given(self, point: Point, history: History, stall: Stall) -> Assessment:
        is_small = point.norm <= self.target and self.space.peak(point.x) < math.inf
        if is_small and self.bounds is not None and self.space.anywhere(abs(point.f) > self.bounds):
            is_small = False
            self._note_shortfall(point, self.bounds, self.bounds, 1.0)
        return assess_given(self._subject, point, history, True, is_small, stall)

    def _success(self, point: Point) -> Ending:
        if point.norm <= self._first_target:
            return Ending.CONVERGED
        if point.norm <= self.target:
            return Ending.WARM
        return Ending.AT_ROOT if is_warm(self._subject, point) else Ending.ROUNDED

    def _note_failure(self, found: Assessment) -> None:
        space = self.space
        if found.is_acceptable:
            if self._acceptable is None:
                self._patience = self.problem.spent / 3 + _EFFORT
                self._deadline = self.problem.spent + self._patience
            self._acceptable, self.shortfall = found.point, self.shortfall._replace(has_acceptable=True)
        if found.allowed is not None:
            self._unmet, self._failed_at = found.allowed, found.point.merit
            self._note_shortfall(
                found.point, found.allowed, found.moved / space.sqrt_eps, _HIDDEN * space.eps
            )
        if found.excess > 1:  # until x as a whole is accurate, small equations may only be waiting for it
            self.shortfall = self.shortfall._replace(excess=min(found.excess, 1 / _RETEST), scales=None)

    def _note_shortfall(self, point: Point, allowed: Array, scales: Array, seen: float) -> None:
        """The merit sees nothing below the share `seen` of the largest scale."""
        space, scale, sizes = self.space, self.problem.rows.apply, abs(point.f)
        is_unmet = sizes > allowed
        is_hidden = space.anywhere(is_unmet & (abs(scale(allowed)) < seen * space.peak(scale(scales))))
        excess = max(space.peak(space.only(is_unmet, sizes / allowed)), 1.0)
        self.shortfall = self.shortfall._replace(excess=excess, scales=scales if is_hidden else None)

    def _fall_back(self, is_final: bool) -> Outcome | None:
        """A few unknowns need the excuse only if the method never scales."""
        problem = self.problem
        if not self._is_linear and self.space.total <= TAIL and problem.rescalings:
            return None
        is_due = is_final or problem.spent >= self._deadline or problem.rescalings > _RESCALINGS
        point = self._acceptable
        return Outcome(self._success(point), point) if is_due and point else None
