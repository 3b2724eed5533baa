"""A secant model of J^-1 on long vectors.

Every residual joins one orthonormal basis. Steps are combinations of residuals, so they lie in it too,
and a rule of rules.py sees coordinates only.
"""

import numpy as np

from ... import methods
from ..._factors.lowrank import LowRank
from ..._factors.span import Span, WholeSpan
from ..._vectors.arrays import Array, Host
from ..._vectors.maps import Deferred, Diagonal, Map, Scaling, compose, is_identity
from . import rules
from .regularised import MOST_COMPILED, CompiledAnderson, RegularisedAnderson
from .rules import SecantSettings

_RULES: dict[type, type[rules.Rule]] = {
    methods.Anderson1: rules.AndersonTypeOne,
    methods.Anderson2: rules.Anderson,
    methods.AndersonSafe: rules.Stabilised,
    methods.Broyden1: rules.BroydenGood,
    methods.Broyden2: rules.BroydenBad,
    methods.Picard: rules.Rule,
}
# Pairs show nothing of what J does to the directions outside them, and a full correction can magnify that.
# So in the operator that is handed out, |K| stays below this share of |beta|, and C is far from singular.
_MOST_CORRECTION = 0.8
# Up to this n the kernels fit the pairs sooner than a basis for them could be kept.
_SHORT = 400


def default_memory(settings: SecantSettings) -> int:
    """The authors' 5 for anderson-safe, and the paper's 10 for Anderson. Broyden needs twice that."""
    if isinstance(settings, methods.Broyden1 | methods.Broyden2):
        return 20
    return 5 if isinstance(settings, methods.AndersonSafe) else 10


def span_capacity(memory: int) -> int:
    """A rule depends on 2 * memory vectors. The rest is room to work between two shrinkings."""
    return 3 * memory + 4


class SecantModel:
    """C = M (beta I + K) or, for type I, (beta I + K) M. Either is the published method from C0 = beta M."""

    def __init__(
        self,
        settings: SecantSettings,
        memory: int,
        preconditioner: Map,
        guarded: bool,
        rows: Map | None = None,
        needs_small_basis: bool = True,
    ) -> None:
        self.space = space = preconditioner.space
        self.settings, self._is_guarded = settings, guarded
        self.memory = memory = 0 if isinstance(settings, methods.Picard) else min(memory, space.total)
        is_short = not needs_small_basis and space.fuses and space.total <= _SHORT
        self.span = WholeSpan(space) if is_short else Span(space, span_capacity(memory))
        kind = _RULES[type(settings)]
        if guarded and kind is rules.Anderson:
            kind = CompiledAnderson if space.kernels and memory <= MOST_COMPILED else RegularisedAnderson
        self.rule = rule = kind(settings, space, self.span.capacity, memory)
        identity: Map = Scaling(space)
        self._before = preconditioner if rule.is_type_one else rows or identity
        self._after = identity if rule.is_type_one else preconditioner
        span, before, after = self.span, self._before, self._after
        # From a residual to its norm, and to its coordinates; and from coordinates to a step.
        self.measure = span.measure if is_identity(before) else space.norm
        self.coordinates = (
            span.absorb if is_identity(before) else lambda f: span.absorb(before.apply(space.copy(f)))
        )
        self.step = span.vector if is_identity(after) else lambda z: after.apply(span.vector(z))

    def coordinates_of_step(self, step: Array) -> Host | None:
        """The inverse of `step`, or None where M would have to be inverted."""
        if isinstance(self._after, Diagonal):
            return self.span.absorb(step / self._after.diagonal)
        return self.span.absorb(step) if is_identity(self._after) else None

    def make_room(self, g: Host) -> Host:
        """Make sure that two more vectors fit. Returns g, the one vector kept beside the rule's own."""
        span = self.span
        if span.has_room:
            return g
        change = span.shrink(np.column_stack((self.rule.needed(), g)), 2 * self.rule.memory + 1)
        self.rule.change_basis(change)
        return change @ g

    def _core(self, basis: Host) -> Host:
        """K in that basis. With the safeguard it is regularised, unlike the model that takes the steps."""
        rule = self.rule
        model = basis.conj().T @ (rule.to_hand_out if self._is_guarded else rule.apply)(basis)
        core = model - rule.beta * np.eye(len(model))
        if self._is_guarded and np.isfinite(core).all():
            left, values, right = np.linalg.svd(core)
            core = left * (values / (1 + values / (_MOST_CORRECTION * abs(rule.beta)))) @ right
        return core

    def snapshot(self) -> Map:
        """C as it stands at its first use, by when the run is over."""

        def build() -> Map:
            basis, rows = self.span.basis(self.rule.needed())
            core = self._core(basis) if basis.size else np.zeros((0, 0))
            return compose(self._after, compose(LowRank(self.rule.beta, rows, core, rows), self._before))

        return Deferred(self.space, build)
