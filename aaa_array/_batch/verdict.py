"""The verdict of `_driver/verdict.py`, for each member that has had a turn."""

from typing import NamedTuple

from .._driver.examiner import TAIL
from .._vectors.arrays import Array
from .probes import Probes
from .problem import Group, Problem
from .runaway import Runaways
from .stage import Aims, Ends

# What is this share of another, or less, is small beside it.
_SMALL = 1e-2
# An equation that steps cannot mend may be this many roundings of the terms that it had at the start.
_ROUNDINGS = 64


class Verdict(NamedTuple):
    """Over all the members. `ends` has any unknowns that were set to 0."""

    ends: Ends
    passes: Array
    runs_away: Array


class Judge:
    """`vanished` is the size below which an unknown is tried at 0."""

    def __init__(self, problem: Problem, aims: Aims, ends: Ends, mask: Array, vanished: Array) -> None:
        self.problem, self.layout, self.aims, self._all = problem, problem.layout, aims, (ends, mask)
        self.xp, self.space, self.group = self.layout.xp, self.layout.space, Group(problem, mask)
        pick = self.group.pick
        self.ends, self.mask, self.vanished = Ends(*map(pick, ends)), pick(mask), pick(vanished)
        self.x0, self.f0, self.first, self.target = map(
            pick, (problem.x0, problem.f0, problem.first, aims.target)
        )

    def verdict(self) -> Verdict:
        ends, layout, put = self.ends, self.layout, self.group.put
        is_small = self.mask & (ends.norm <= self.target)
        runaways = Runaways(probes := Probes(self.group, ends.x, ends.f), self.x0, self.f0)
        runs_away = runaways.lead_on(is_small, ends.step, ends.before, ends.norm, self.first)
        if self.aims.is_strict:
            passes, terms = self._strictly(probes, self.mask & ~runs_away)
            runaways = Runaways(Probes(self.group, self.ends.x, self.ends.f), self.x0, self.f0)
            runs_away |= runaways.have_faded_equations(passes & (terms == 0))
            runs_away |= runaways.have_faded_unknowns(passes & ~runs_away, terms, ends.nit)
            passes = passes & ~runaways.probes.unprobed
        else:
            passes = is_small
            runs_away |= runaways.have_faded_equations(passes & ~runs_away & layout.all(ends.f == 0))
        whole, none = self._all[0], self._all[1] & False
        whole = whole if self.ends is ends else Ends(*map(put, whole, self.ends))
        return Verdict(whole, put(none, passes & ~runs_away), put(none, runs_away))

    def _strictly(self, probes: Probes, mask: Array) -> tuple[Array, Array]:
        """Who passes with no tolerance given, and the response of each equation to a change of rtol in x."""
        layout, ends, sizes = self.layout, self.ends, self.problem.sizes(self.ends.x)
        is_small = ends.norm <= self.target
        is_near = is_small if layout.everyone(is_small) else self._is_near_start()
        mask = mask & (is_small | is_near | (ends.norm <= _SMALL * self.first))
        zeros = mask & is_small & (sizes > 0) & (sizes <= self.vanished)
        passes, terms = self._at_zeros(zeros, sizes)
        more = mask & is_small & (sizes > 0) & (sizes <= self.space.tight * layout.peak(sizes)) & ~zeros
        if layout.anyone(more := more & ~passes):  # or these may only be in tiny units
            passed, (passes, others) = passes, self._at_zeros((zeros & layout.any(more)) | more, sizes)
            passes, terms = passes | passed, layout.where(passed, terms, others)
        if not layout.anyone(mask := mask & ~passes):
            return passes, terms
        own_terms, allowed = probes.allowances(mask, ends.is_settled)
        holds = mask & layout.all(probes.sizes(ends.f) <= allowed)
        if self.aims.is_repeat and layout.anyone(unmet := mask & is_small & ~holds):
            holds |= self._is_excused(probes, unmet, own_terms, allowed)
        if layout.anyone(holds & ~is_small):  # a warm start is held to the residual that one at 0 would be
            holds &= is_small | is_near | (self.first * probes.rtol <= _SMALL * layout.safe_norm(own_terms))
        return passes | holds, layout.where(passes, terms, own_terms) if layout.anyone(passes) else own_terms

    def _is_near_start(self) -> Array:
        layout = self.layout
        return layout.safe_norm(self.ends.x - self.x0) <= _SMALL * layout.safe_norm(self.ends.x)

    def _at_zeros(self, zeros: Array, sizes: Array) -> tuple[Array, Array]:
        """Zero has no scale to settle on, so unknowns that seem to be heading there are tried at 0."""
        layout, ends = self.layout, self.ends
        if not layout.anyone(mask := layout.any(zeros)):
            return mask, sizes
        x = layout.where(zeros, 0.0, ends.x)
        norm = layout.safe_norm(f := self.group.evaluate(x))
        if not layout.anyone(mask := mask & (norm <= self.target)):
            return mask, sizes
        terms, allowed = Probes(self.group, x, f).allowances(mask, ends.is_settled)
        mask &= layout.all(self.problem.sizes(f) <= allowed)
        x, f, norm = (layout.where(mask, *pair) for pair in ((x, ends.x), (f, ends.f), (norm, ends.norm)))
        self.ends = ends._replace(x=x, f=f, norm=norm)
        return mask, terms

    def _is_excused(self, probes: Probes, mask: Array, terms: Array, allowed: Array) -> Array:
        """F may be rounded inside; and where the solution decays to nothing, that tail counts as 0."""
        layout, space, sizes, peak = self.layout, self.space, probes.sizes, self.layout.peak(probes.x)
        unmet = sizes(probes.f) * layout.number(sizes(probes.f) > allowed)
        share = _ROUNDINGS * probes.rtol
        allowed = share * probes.response(mask, probes.rtol * sizes(self.x0), unmet / share)[1]
        if layout.anyone(has_tail := mask & (layout.count(sizes(probes.x) <= space.eps**2 * peak) >= TAIL)):
            moved, tail = probes.response(has_tail, space.tight * peak, unmet)
            has_tail &= layout.safe_norm(moved) <= layout.safe_norm(terms)
            allowed = self.xp.maximum(allowed, tail * layout.number(has_tail))
        return mask & layout.all(unmet <= allowed)
