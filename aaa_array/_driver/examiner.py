"""Gather the evidence on a point: what all problems share, and all that a linear one needs."""

import math
from typing import Any

import numpy as np

from .._problem.gate import RESIZES, Gate
from .._problem.point import Point
from .._problem.system import LinearSystem
from .._vectors.arrays import Array
from .._vectors.space import Space
from .probes import Probes
from .verdict import Evidence

# Evaluations that any run can afford, before it is excused from anything: about one short solve.
EFFORT = 30
# A rounding of the largest equation is sqrt(eps) of its allowance. One whose allowance is not this many
# times more cannot be met unless it is given a weight.
_HIDDEN = 10.0
# This many unknowns below eps^2 of the largest show that the solution decays to nothing somewhere.
TAIL = 30


def residual_target(space: Space, rtol: float | None, atol: float | None, reference: Any) -> Any:
    """The bound on |F|, for one reference length or an array of them."""
    rtol = math.sqrt(space.eps) if rtol is None and atol is None else rtol or 0.0
    return np.maximum(atol or 0.0, rtol * reference)


def componentwise_allowance(space: Space, terms: Array) -> Array:
    """Looser than rtol, or the largest of many entries would fail where the residual is even."""
    return math.sqrt(space.tight) * terms


class Examiner:
    """`target` bounds |F|. With `is_strict`, no tolerance was given, and each equation must hold too.

    Unknowns in a decaying tail can never be accurate on their own scale, and count as 0. They look just like
    unknowns in tiny units, which can. So a point that needs this excuse is kept as a `spare`, and is the
    answer only if the work of weighing and solving again leads nowhere.
    """

    def __init__(self, gate: Gate, reference: float, rtol: float | None, atol: float | None) -> None:
        self.gate, self.space, self.probes = gate, gate.space, Probes(gate)
        self.is_strict = rtol is None and atol is None
        self.rtol = math.sqrt(self.space.eps) if self.is_strict else rtol or 0.0
        self.target = float(
            residual_target(self.space, rtol, atol, reference if reference < math.inf else 0.0)
        )
        self.spare: tuple[Evidence, Point] | None = None
        self._probing = 0  # the work spent on evidence, which is no attempt to do better
        self._spared_at = 0  # the work spent when there first was one
        self._hidden_at = -1  # the number of rescalings when an equation was last found hidden

    def after_move(self, point: Point, previous: Point | None) -> Evidence:
        raise NotImplementedError

    def at_rest(self, point: Point, is_final: bool) -> Evidence:
        """For a point that some kind of step has failed to improve; with `is_final`, every kind."""
        raise NotImplementedError

    def shortcut(self, point: Point, is_final: bool) -> tuple[Evidence, Point] | None:
        """Another point to end at, and the evidence on it."""
        return self.spare if is_final or self._is_in_vain else None

    @property
    def is_hiding(self) -> bool:
        """Whether some equation is unmet, and too small for the merit to see."""
        return self._hidden_at == self.gate.rescalings

    def _keep_spare(self, found: Evidence, point: Point) -> None:
        self._spared_at = self._spared_at if self.spare else self.gate.spent
        self.spare = found, point

    @property
    def _is_in_vain(self) -> bool:
        """Whether as much work as the spare took has since passed without the gain of a digit."""
        idle = self.gate.spent - max(self._spared_at, self.gate.gained_at) - self._probing
        return idle >= self._spared_at + EFFORT or self.gate.rescalings > RESIZES

    def _has_tail(self, point: Point) -> bool:
        space, xp = self.space, self.space.xp
        return space.count(xp.abs(point.x) <= space.eps**2 * space.peak(point.x)) >= TAIL

    def _note_hidden(self, point: Point, allowance: Array, terms: Array) -> None:
        """`terms` is the change in each equation for a relative change of sqrt(eps) in x."""
        space, xp, weigh = self.space, self.space.xp, self.gate.rows.apply
        level = _HIDDEN * math.sqrt(space.eps) * space.peak(weigh(terms))
        is_hidden = space.anywhere((xp.abs(point.f) > allowance) & (xp.abs(weigh(allowance)) < level))
        self._hidden_at = self.gate.rescalings if is_hidden else -1


class LinearExaminer(Examiner):
    """An equation is measured against its terms, (|A| |x| + |b|)_i, as by Oettli and Prager."""

    def __init__(self, gate: Gate, system: LinearSystem, rtol: float | None, atol: float | None) -> None:
        super().__init__(gate, gate.space.norm(system.b), rtol, atol)
        self.system = system
        self.is_strict = self.is_strict and system.matrix.entries is not None
        self.excess = 1.0  # of the worst equation over its allowance

    def after_move(self, point: Point, previous: Point | None) -> Evidence:
        is_small = point.norm <= self.target and self.space.peak(point.x) < math.inf
        if not (is_small and self.is_strict):
            return Evidence(is_small=is_small)
        space, xp, magnitudes = self.space, self.space.xp, self.system.matrix.magnitudes()
        met = Evidence(is_small=True, is_settled=True, is_rounded=True)
        b, sizes = xp.abs(self.system.b), xp.abs(point.x)
        terms = xp.abs(magnitudes.apply(space.cast(sizes))) + b
        allowance = componentwise_allowance(space, terms)
        if self.probes.meets(point, allowance):
            return met
        floor = xp.abs(magnitudes.apply(space.zeros() + space.tight * space.peak(sizes)))
        if space.norm(floor) <= self.rtol * space.norm(terms):
            excused = xp.maximum(allowance, floor)
            if not self.probes.meets(point, excused):
                allowance = excused
            elif self._has_tail(point) or self.probes.meets(point, xp.where(b == 0, excused, allowance)):
                return met  # a tail with no source of its own (Arioli, Demmel and Duff)
            else:
                self._keep_spare(met, point)
        elif self.probes.meets(point, xp.where(b == 0, xp.maximum(allowance, floor), allowance)):
            self._keep_spare(met, point)  # parts of x may be exactly 0, as no source reaches them
        self._note_hidden(point, allowance, self.rtol * terms)
        self.excess = space.peak(space.only(xp.abs(point.f) > allowance, xp.abs(point.f) / allowance))
        return Evidence(is_small=True)

    def at_rest(self, point: Point, is_final: bool) -> Evidence:
        if point.norm <= self.target:
            return self.after_move(point, None)
        return Evidence(is_at_floor=self.probes.floor(point, is_final).is_reached)
