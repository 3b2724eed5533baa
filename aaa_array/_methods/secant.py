"""Secant methods on long vectors: Anderson's, Broyden's and Picard's.

Every residual joins one orthonormal basis. Steps are combinations of residuals, so they lie in it too,
and a rule of secant_rules.py sees coordinates only. The iterations here are told a point and propose
the next, so that both the driver and a user's own loop can run them.
"""

import math
from collections import deque

import numpy as np

from .. import methods
from .._factors import small
from .._factors.lowrank import LowRank
from .._factors.span import Span
from .._problem.system import Point, System
from .._vectors.arrays import Array, Host
from .._vectors.maps import Deferred, Map, Scaling, compose, is_identity
from . import secant_rules as rules
from .safeguard import plain_step_length

SecantSettings = methods._Damped

# A guarded step may reach the largest of this many recent residuals, or _SLACK times the best one:
# Anderson's residuals are not monotone even when it is doing well.
_WINDOW = 10
_SLACK = 2.0
# Shortened trials before the model is given up.
_BACKTRACKS = 4
# Plain iteration away from a repelling fixed point is followed this far, in steps and in growth.
_ESCAPE_STEPS = 200
_ESCAPE_GROWTH = 1e6
# If it raises the residual by the first factor, it goes on until the second share of the peak is left.
_REPELLED, _ARRIVED = 1.2, 0.01

_RULES: dict[type, type[rules.Rule]] = {
    methods.Anderson1: rules.AndersonTypeOne,
    methods.Anderson2: rules.Anderson,
    methods.AndersonSafe: rules.Stabilised,
    methods.Broyden1: rules.BroydenGood,
    methods.Broyden2: rules.BroydenBad,
    methods.Picard: rules.Rule,
}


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
        self, settings: SecantSettings, memory: int, preconditioner: Map, kind: type[rules.Rule] | None = None
    ) -> None:
        self.space = space = preconditioner.space
        self.settings = settings
        memory = 0 if isinstance(settings, methods.Picard) else min(memory, space.total)
        self.span = Span(space, span_capacity(memory))
        self.rule = rule = (kind or _RULES[type(settings)])(
            self.span.capacity, space.host_dtype, memory, settings.damping
        )
        if isinstance(rule, rules.Anderson):
            rule.cutoff = 50 * space.eps
        if isinstance(rule, rules.BroydenBad):
            rule.is_exact = memory == space.total
        if isinstance(rule, rules.Stabilised) and isinstance(settings, methods.AndersonSafe):
            rule.settings = settings
        identity = Scaling(space)
        self._before, self._after = (
            (preconditioner, identity) if rule.is_type_one else (identity, preconditioner)
        )
        self.measure = self.span.measure if is_identity(self._before) else space.norm

    def coordinates(self, f: Array) -> Host:
        return self.span.absorb(f if is_identity(self._before) else self._before.apply(self.space.copy(f)))

    def step(self, z: Host) -> Array:
        return self._after.apply(self.span.vector(z))

    def make_room(self, g: Host) -> Host:
        """Make sure that two more vectors fit. Returns g, the one vector kept beside the rule's own."""
        span = self.span
        if span.size + 2 <= span.capacity:
            return g
        change = span.shrink(np.column_stack((self.rule.needed(), g)), 2 * self.rule.memory + 1)
        self.rule.change_basis(change)
        return change @ g

    def snapshot(self) -> Map:
        """C as it stands at its first use, by when the run is over."""

        def build() -> Map:
            rule, span = self.rule, self.span
            identity = np.eye(span.capacity, span.size, dtype=self.space.host_dtype)
            core = (rule.apply(identity) - rule.beta * identity)[: span.size] if span.size else identity[:0]
            return compose(self._after, compose(LowRank(rule.beta, span.rows, core, span.rows), self._before))

        return Deferred(self.space, build)


class SecantIteration:
    """x+ = x - C F(x). `propose` and `receive` alternate; `point` is the last point accepted.

    With `guarded`, a step that raises the residual too far is shortened, and after a few failures the
    model is dropped. With `attracts`, F is x - g(x) and the answer is to be where plain iteration goes:
    a step against -F heads for a repelling fixed point, so the plain step is taken in its place.
    """

    def __init__(self, model: SecantModel, start: Point, guarded: bool, attracts: bool = False) -> None:
        self.model, self.guarded, self.attracts = model, guarded, attracts
        self.slack = _SLACK
        self.kind = "secant"
        self.failures = 0  # times that the model was dropped since the best point was found
        self.escaped = 0  # plain steps in a row away from a repelling point
        self._escape = start.norm, start.norm  # the first and the largest residual among them
        self._expands = False  # the map stretches the residual at the start
        self._best = start
        self._recent = deque([start.norm], _WINDOW)
        self._stand_at(start)

    def _stand_at(self, point: Point) -> None:
        self.model.make_room(np.zeros(self.model.span.capacity))
        self.point, self._g = point, self.model.coordinates(point.f)
        self._length, self._backtracks = 0.5 ** (self.failures % _BACKTRACKS), 0

    def propose(self) -> Array:
        self._g = self.model.make_room(self._g)
        self._z = self._direction() * self._length
        return self.point.x + self.model.step(self._z)

    def _direction(self) -> Host:
        rule, g = self.model.rule, self._g
        z = -rule.apply(g) if np.isfinite(g).all() else g
        self.kind = "plain" if rule.is_blank else "secant"
        if self.attracts and self.escaped < _ESCAPE_STEPS and (self._is_escaping() or np.vdot(z, g).real > 0):
            self.escaped += 1
            self.kind = "plain"
            return -self.model.settings.damping * g
        self.attracts &= self.escaped < _ESCAPE_STEPS
        self.escaped = 0
        return z

    def _is_escaping(self) -> bool:
        """Once plain steps have raised the residual, other parts of x may be repelled for a while yet."""
        norm = self.point.norm
        if not self.escaped:
            self._escape = norm, norm
        first, peak = self._escape = self._escape[0], max(self._escape[1], norm)
        expands, self._expands = self._expands, False
        return expands or (peak > _REPELLED * first and norm > _ARRIVED * peak)

    def calibrate(self, system: System) -> None:
        """Fit beta to the scale and sign of J, from one difference along F, which is also the first pair."""
        model, g = self.model, self._g
        if not 0 < small.norm(g) < math.inf:
            return
        z = g / -small.norm(g)
        step = model.step(z)
        length = model.space.norm(step)
        if not 0 < length < math.inf:
            return
        probe, width = system.probe(self.point, step * (1 / length), model.measure)
        if probe.norm == math.inf:
            return
        s, y = z * (width / length), model.coordinates(probe.f) - g
        gain = small.norm(y) / small.norm(s)
        if 0 < gain < math.inf:
            beta = plain_step_length(np.vdot(z, y).real / small.norm(s), gain)
            model.rule.beta *= abs(beta) if self.attracts else beta
            self._expands = self.attracts and np.vdot(z, y).real < 0
            model.rule.learn(s, y, g)

    def receive(self, trial: Point, is_proposed: bool = True) -> bool:
        """Learn from the residual at the proposed x, or at another. Returns whether `point` moved."""
        if self.escaped and not trial.norm < _ESCAPE_GROWTH * max(1.0, self._best.norm):
            self.attracts, self.escaped = False, 0  # plain iteration diverges, so it has no say
            self._stand_at(self._best)
            return False
        if not self.escaped and self._is_repelled(trial):
            self.escaped, self._escape = 1, (self.point.norm, trial.norm)
        if self.guarded and not (self.escaped or trial.norm <= self._ceiling()):
            self._retreat(trial)
            return False
        g = self.learn(trial, is_proposed)
        self.point, self._g, self._length, self._backtracks = trial, g, 1.0, 0
        self._recent.append(trial.norm)
        if trial.norm < self._best.norm or self.escaped:
            self.failures = 0
            self._best = trial if trial.norm < self._best.norm else self._best
        return True

    def learn(self, trial: Point, is_proposed: bool = True) -> Host:
        """Update the model with the pair from `point` to `trial`. Returns the trial's coordinates."""
        model = self.model
        if trial.norm == math.inf:
            return self._g
        g = model.coordinates(trial.f)
        s = self._z if is_proposed else model.span.absorb(trial.x - self.point.x)
        if np.isfinite(g).all() and np.isfinite(s).all():
            model.rule.learn(s, g - self._g, self._g)
        return g

    def _is_repelled(self, trial: Point) -> bool:
        """Whether a plain step raised the residual without reversing it. No shorter one would do better."""
        is_plain = self.attracts and self.model.rule.is_blank
        if not is_plain or not self.point.norm < trial.norm < _ESCAPE_GROWTH * max(1.0, self._best.norm):
            return False
        return self.model.space.dot(self.point.f, trial.f).real > 0

    def _ceiling(self) -> float:
        return max(*self._recent, self.slack * self._best.norm)

    def _retreat(self, trial: Point) -> None:
        """Shorten the step in proportion to its overshoot; in the end, start afresh from the best point."""
        self._backtracks += 1
        if self._backtracks <= _BACKTRACKS:
            overshoot = self.point.norm / trial.norm if trial.norm < math.inf else 0.25
            self._length *= min(max(overshoot, 1e-4), 0.5)
            return
        self.failures += 1
        self.model.rule.reset()
        self._stand_at(self._best)


class SafeIteration(SecantIteration):
    """anderson-safe: every trial teaches the model, and an averaged plain step replaces those refused."""

    def __init__(self, model: SecantModel, start: Point, guarded: bool, attracts: bool = False) -> None:
        super().__init__(model, start, guarded, attracts)
        assert isinstance(model.settings, methods.AndersonSafe)
        self._settings = model.settings
        self._first_norm, self._accepted = small.norm(self._g), 0
        self._is_falling_back = False
        self.slack = self._settings.D  # its own rule decides, short of overflow

    def _direction(self) -> Host:
        if not self._is_falling_back:
            return super()._direction()
        self.kind = "plain"
        return -self._settings.weight * self._g

    def receive(self, trial: Point, is_proposed: bool = True) -> bool:
        settings = self._settings
        if self._is_falling_back:
            moved = super().receive(trial, is_proposed)
            self._is_falling_back = False
            return moved
        bound = settings.D * self._first_norm * (self._accepted + 1) ** -(1 + settings.eps)
        if self._accepted and small.norm(self._g) > bound and not self.escaped:
            self.learn(trial, is_proposed)
            self._is_falling_back = True
            return False
        moved = super().receive(trial, is_proposed)
        self._accepted += moved
        return moved

    def learn(self, trial: Point, is_proposed: bool = True) -> Host:
        if self._is_falling_back and trial.norm < math.inf:
            return self.model.coordinates(trial.f)
        return super().learn(trial, is_proposed)


def start_iteration(model: SecantModel, start: Point, guarded: bool, attracts: bool) -> SecantIteration:
    kind = SafeIteration if isinstance(model.settings, methods.AndersonSafe) else SecantIteration
    return kind(model, start, guarded, attracts and guarded)
