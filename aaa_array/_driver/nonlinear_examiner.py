"""Gather the evidence on a point of a nonlinear run, spending evaluations only when they can decide."""

import contextlib
import math
from typing import NamedTuple

from .._problem.gate import Gate
from .._problem.point import Point
from .._problem.system import OutOfEvaluations
from .._vectors.arrays import Array
from .examiner import EFFORT, TAIL, Examiner
from .runaway import Trail, has_faded_equation, has_faded_unknown
from .verdict import Evidence

# What is this share of another, or less, is small beside it: a warm start's error, or a residual's fall.
_SMALL = 1e-2
# Each equation may miss rtol by this factor, or the largest of many would fail where the residual is even.
_SLACK = 8.0


class _Allowances(NamedTuple):
    """For `Evidence.is_balanced` and `is_rounded`."""

    balanced: Array
    rounded: Array


class NonlinearExaminer(Examiner):
    def __init__(self, gate: Gate, start: Point, rtol: float | None, atol: float | None) -> None:
        super().__init__(gate, start.norm, rtol, atol)
        self._start, self._trail = start, Trail(gate, start)
        self._cold_target: float | None = None  # for a warm start, once that has been looked into
        self._is_suspect = False  # of running away
        self._is_wary = False  # some unknown is hardly felt, so only rounding can tell what it does
        self._unsettled: Array = None  # a mask of the unknowns, if x as a whole settled at the last move
        self._sizes: Array = None  # of the unknowns, at the start or when the target was first met
        # What was found at earlier looks, and at what merit. A look is repeated once it could differ.
        self._unmet: tuple[_Allowances, float] | None = None
        self._rested: dict[bool, float] = {}
        self._zeroed_at = math.inf
        self._rescalings = 0

    def _follow_scales(self) -> None:
        """Merits under other weights do not compare."""
        if self._rescalings != self.gate.rescalings:
            self._rescalings = self.gate.rescalings
            self._unmet, self._rested, self._zeroed_at = None, {}, math.inf

    def after_move(self, point: Point, previous: Point | None) -> Evidence:
        is_small = point.norm <= self.target and self.space.peak(point.x) < math.inf
        if previous is None:
            return Evidence(is_small=is_small, is_stalled=True, is_rounded=point.norm == 0)
        self._follow_scales()
        self._trail.add(point)
        self._unsettled = None
        if self._runs_away(point, previous, is_small):
            return Evidence(runs_away=True)
        if not self.is_strict:
            return Evidence(is_small=is_small and not self._is_suspect)
        found = Evidence(is_small=is_small, is_small_if_cold=not is_small and self._is_small_if_cold(point))
        if not (found.is_small or found.is_small_if_cold):
            return found
        self._note_sizes(point)
        if point.norm == 0:
            return self._with_equations(found._replace(is_stalled=True), point)
        if (errors := self._errors(point, previous)) is None:
            return found
        loose = self.space.loose * self.space.xp.abs(point.x)
        self._unsettled = errors > loose
        found = found._replace(is_settled=True, is_each_settled=not self.space.anywhere(self._unsettled))
        is_nearly = not self.space.anywhere(errors > loose + self._negligible(point))
        return self._with_equations(found, point, is_nearly) if self._may_pass(point, is_nearly) else found

    def at_rest(self, point: Point, is_final: bool) -> Evidence:
        self._follow_scales()
        is_small, point = point.norm <= self.target, self.gate.weigh(point)
        if (self._is_suspect and is_final) or self._trail.swallows(point):
            return Evidence(runs_away=True)
        if not self.is_strict and is_small:
            return Evidence(is_small=not self._is_suspect)
        if point.merit > self._rested.get(is_final, math.inf) / 2:
            return Evidence()
        self._rested[is_final], floor = point.merit, self.probes.floor(point, is_final)
        found = Evidence(
            is_small=is_small,
            is_at_floor=floor.is_reached or (is_final and floor.is_near),
            is_noisy=floor.is_noisy,
            is_stalled=is_final or floor.is_reached,
        )
        if floor.is_reached and self.is_strict and not is_small:
            cold, is_pinned = self.probes.along_x(point)
            is_near = self._is_near_start(point) or self._start.norm <= _SMALL * cold
            found = found._replace(is_warm=is_near and is_pinned)
        if not (self.is_strict and (is_small or found.is_warm)):
            return found
        self._note_sizes(point)
        return self._with_equations(found, point, noise=floor.allowance)

    def shortcut(self, point: Point, is_final: bool) -> tuple[Evidence, Point] | None:
        """Zero has no scale to settle on, so unknowns that seem to be heading there are tried at 0."""
        if self.is_strict and point.merit < (1.0 if is_final else _SMALL) * self._zeroed_at:
            for mask, is_slow in self._zero_masks(point, is_final):
                if found := self._at_zeros(point, mask, is_slow):
                    return found
        # A few unknowns can all be resolved. Only a method that never weighs them needs the excuse.
        if self.space.total <= TAIL and (self.gate.rescalings or not is_final):
            return None
        return super().shortcut(point, is_final)

    def _zero_masks(self, point: Point, is_final: bool) -> list[tuple[Array, bool]]:
        """Unknowns that have all but vanished; and, flagged, those that shrink in a slow run."""
        space, xp, masks = self.space, self.space.xp, []
        if self._sizes is not None and (is_final or self._unsettled is not None):
            masks += [
                (xp.abs(point.x) < size, False) for size in (self.rtol * self._sizes, self._negligible(point))
            ]
        if self.gate.spent >= 2 * EFFORT and point.norm <= math.sqrt(self.rtol) * self._start.norm:
            sizes = xp.abs(self._start.x)
            sizes = xp.where(sizes > 0, sizes, xp.full_like(sizes, space.peak(sizes)))
            masks.append((xp.abs(point.x) < sizes / 2, True))
        if masks:
            self._zeroed_at = point.merit
        return masks

    def _at_zeros(self, point: Point, mask: Array, is_slow: bool) -> tuple[Evidence, Point] | None:
        space, gate, way = self.space, self.gate, self.space.only(mask, point.x)
        if not space.peak(way) or (end := gate.weigh(gate.system.evaluate(point.x - way))).norm > self.target:
            return None
        if is_slow:  # only a singular root is slow to reach; a regular one at 0 may be the trivial one
            change, bend = gate.bend(end, _SMALL * way)
            if space.norm(bend) < space.norm(change) / 2:
                return None
        is_settled = self._unsettled is not None and not space.anywhere(self._unsettled & ~mask)
        found = Evidence(is_small=True, is_stalled=True, is_settled=is_settled, is_each_settled=is_settled)
        began, (terms, allowed) = gate.spent, self._allowances(end, is_settled)
        found = self._judged(found, end, allowed)
        if found.is_sound and self._has_faded(end, terms, found.is_rounded):
            return None
        self._probing += gate.spent - began
        return (found, end) if found.is_sound else None

    def _note_sizes(self, point: Point) -> None:
        if self._sizes is None:
            self._sizes = self.space.xp.maximum(self.space.xp.abs(point.x), self.space.xp.abs(self._start.x))

    def _runs_away(self, point: Point, previous: Point, is_small: bool) -> bool:
        """A suspect point is no answer yet: the run goes on, until x slows down or leaves no doubt."""
        space, trail = self.space, self._trail
        is_flat = abs(point.norm - previous.norm) < _SMALL**2 * point.norm
        if (is_small or is_flat) and trail.swallows(point):
            return True
        if not is_small:
            return False
        with contextlib.suppress(OutOfEvaluations):
            self._is_suspect = trail.keeps_pace and (self._is_suspect or trail.leads_on(point))
            if point.norm == 0 and not self.is_strict:
                return self._is_suspect or has_faded_equation(self.gate, self._start, point, point.f == 0)
        return self._is_suspect and point.norm <= max(space.eps**2 * self.target, space.tiny / space.eps)

    def _is_near_start(self, point: Point) -> bool:
        return self.space.norm(point.x - self._start.x) <= _SMALL * self.space.norm(point.x)

    def _is_small_if_cold(self, point: Point) -> bool:
        """A warm start gets this relief only after some effort, since x may be mostly a large offset."""
        if self._cold_target is None and self.gate.spent >= EFFORT:
            is_warm = self._is_near_start(point)
            self._cold_target = self.rtol * self.probes.along_x(point)[0] if is_warm else 0.0
        return point.norm <= (self._cold_target or 0.0) and self._is_near_start(point)

    def _negligible(self, point: Point) -> float:
        """The size below which an unknown may count as 0."""
        return self.space.tight * self.space.peak(point.x)

    def _errors(self, point: Point, previous: Point) -> Array | None:
        """The error left in each unknown, or None unless x as a whole has settled.

        By the secant, it is the last step times |F| over the change that it made in F.
        """
        space, xp, gate = self.space, self.space.xp, self.gate
        step, change = point.x - previous.x, space.norm(gate.rows.apply(point.f - previous.f))
        ratio = point.merit / change if 0 < change < math.inf else math.inf
        length, scale = space.norm(step), space.norm(point.x) + min(1.0, space.norm(self._start.x))
        if not (length <= math.sqrt(self.rtol) * scale and length * ratio <= self.rtol * scale):
            return None
        # An error may also lie in an unknown that the step left alone.
        even = gate.columns.apply(space.zeros() + gate.length(step) / math.sqrt(space.total))
        return ratio * xp.maximum(xp.abs(step), space.only(point.x != 0, xp.abs(even)))

    def _may_pass(self, point: Point, is_settled: bool) -> bool:
        """Whether new probes could give another answer than the last did."""
        if self._unmet is None or point.merit < _SMALL**2 * self._unmet[1]:
            return True
        return self.probes.meets(point, self._unmet[0].balanced if is_settled else self._unmet[0].rounded)

    def _with_equations(
        self, found: Evidence, point: Point, is_nearly: bool = False, noise: Array = None
    ) -> Evidence:
        """`is_nearly` means that each unknown has settled, or is small enough to count as 0."""
        began, self._unmet = self.gate.spent, None
        terms, allowed = self._allowances(point, found.is_each_settled, noise)
        if has_faded_equation(self.gate, self._start, point, terms == 0):
            return Evidence(runs_away=True)
        found = self._judged(found, point, allowed)
        if not found.is_sound and (excused := self._excused(point, allowed, terms, is_nearly)):
            lenient = self._judged(found._replace(is_each_settled=is_nearly), point, excused)
            if not lenient.is_sound:
                allowed = excused  # the first thing to reach
            elif self._has_tail(point):
                found = lenient
            elif self.spare or not has_faded_unknown(
                self.gate, self._start, point, terms, lenient.is_rounded
            ):
                self._keep_spare(lenient, point)
        if found.is_sound and has_faded_unknown(self.gate, self._start, point, terms, found.is_rounded):
            found, self._is_wary = Evidence(runs_away=found.is_rounded), True
        self._unmet = allowed, point.merit
        self._probing += self.gate.spent - began
        self._note_hidden(point, allowed.balanced, terms)
        return found

    def _allowances(
        self, point: Point, is_each_settled: bool, noise: Array = None
    ) -> tuple[Array, _Allowances]:
        """The response of each equation to a relative change of rtol in x, and what it is allowed."""
        xp, probes = self.space.xp, self.probes
        terms, straight = probes.response(point, self.rtol * xp.abs(point.x), _SLACK)
        is_enough = is_each_settled and not self._is_wary and probes.meets(point, straight)
        rounded = probes.rounding(point, terms, straight, may_probe=not is_enough)
        rounded = rounded if noise is None else xp.maximum(rounded, noise)
        return terms, _Allowances(rounded if self._is_wary else xp.maximum(straight, rounded), rounded)

    def _has_faded(self, point: Point, terms: Array, is_rounded: bool) -> bool:
        gate, start = self.gate, self._start
        return has_faded_equation(gate, start, point, terms == 0) or has_faded_unknown(
            gate, start, point, terms, is_rounded
        )

    def _excused(
        self, point: Point, allowed: _Allowances, terms: Array, is_nearly: bool
    ) -> _Allowances | None:
        """Unknowns count as 0 only where F is straight over their range, and as a whole hardly feels them."""
        if not self.space.anywhere(self.rtol * self.space.xp.abs(point.x) < self._negligible(point)):
            return None
        known = allowed.balanced if is_nearly else allowed.rounded
        moved, floor = self.probes.response(point, self._negligible(point), 1.0, known)
        if not self.space.norm(moved) <= self.space.norm(terms):
            return None
        return _Allowances(*(self.space.xp.maximum(part, floor) for part in allowed))

    def _judged(self, found: Evidence, point: Point, allowed: _Allowances) -> Evidence:
        is_balanced, is_rounded = (self.probes.meets(point, part) for part in allowed)
        return found._replace(is_balanced=is_balanced, is_rounded=is_rounded)
