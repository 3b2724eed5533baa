"""A secant model of J^-1 on long vectors.

Every residual joins one orthonormal basis. Steps are combinations of residuals, so they lie in it too,
and a rule of rules.py sees coordinates only.
"""

import numpy as np

from ... import methods
from ..._factors.lowrank import LowRank
from ..._factors.span import Span
from ..._vectors.arrays import Array, Host
from ..._vectors.maps import Deferred, Diagonal, Map, Scaling, compose, is_identity
from . import rules
from .fading import MOST_COMPILED, CompiledFadingAnderson, FadingAnderson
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
    ) -> None:
        self.space = space = preconditioner.space
        self.settings, self._is_guarded = settings, guarded
        memory = 0 if isinstance(settings, methods.Picard) else min(memory, space.total)
        self.span = Span(space, span_capacity(memory))
        kind = _RULES[type(settings)]
        if guarded and kind is rules.Anderson:
            kind = CompiledFadingAnderson if space.kernels and memory <= MOST_COMPILED else FadingAnderson
        self.rule = rule = kind(settings, space, self.span.capacity, memory)
        identity: Map = Scaling(space)
        self._before = preconditioner if rule.is_type_one else rows or identity
        self._after = identity if rule.is_type_one else preconditioner
        self.measure = self.span.measure if is_identity(self._before) else space.norm

    def coordinates(self, f: Array) -> Host:
        return self.span.absorb(f if is_identity(self._before) else self._before.apply(self.space.copy(f)))

    def step(self, z: Host) -> Array:
        return self._after.apply(self.span.vector(z))

    def coordinates_of_step(self, step: Array) -> Host | None:
        """The inverse of `step`, or None where M would have to be inverted."""
        if isinstance(self._after, Diagonal):
            return self.span.absorb(step / self._after.diagonal)
        return self.span.absorb(step) if is_identity(self._after) else None

    def make_room(self, g: Host) -> Host:
        """Make sure that two more vectors fit. Returns g, the one vector kept beside the rule's own."""
        span = self.span
        if span.size + 2 <= span.capacity:
            return g
        change = span.shrink(np.column_stack((self.rule.needed(), g)), 2 * self.rule.memory + 1)
        self.rule.change_basis(change)
        return change @ g

    def _core(self) -> Host:
        """K. With the safeguard it is regularised, which the model that takes the steps need not be."""
        rule, size = self.rule, self.span.size
        identity = np.eye(self.span.capacity, size, dtype=self.space.host_dtype)
        model = (rule.to_hand_out if self._is_guarded else rule.apply)(identity)[:size]
        core = model - rule.beta * identity[:size]
        if self._is_guarded and np.isfinite(core).all():
            left, values, right = np.linalg.svd(core)
            core = left * (values / (1 + values / (_MOST_CORRECTION * abs(rule.beta)))) @ right
        return core

    def snapshot(self) -> Map:
        """C as it stands at its first use, by when the run is over."""

        def build() -> Map:
            rule, span = self.rule, self.span
            core = self._core() if span.size else np.zeros((0, 0))
            return compose(self._after, compose(LowRank(rule.beta, span.rows, core, span.rows), self._before))

        return Deferred(self.space, build)
