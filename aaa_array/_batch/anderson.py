"""Anderson's type II with regularised pairs, as in `_methods/secant`, for each member."""

import math

import numpy as np

from .._methods.line_search import NATURAL_GAIN, STEP_LIMIT
from .._methods.secant.iteration import MAP_SLACK, SHORTEST
from .._vectors.arrays import Array
from .method import BatchMethod

# More pairs than this cost as much time as they save.
_PAIRS = 16
# The least ridge, in roundings; and the change in J that is first assumed over the way that the pairs span.
_CUTOFF_ROUNDINGS, _FIRST_CURVATURE = 50, 0.1
# A step is poor below this share of its predicted gain, and good within this share of it.
_POOR = 0.25


class Anderson(BatchMethod):
    """A residual is treated as the map x - beta F. Pairs are held at |y| = 1; a forgotten one has age inf."""

    _count = 0
    y: Array = None
    beta: Array
    boost: Array  # of Picard steps, while they lead away from a repelling point; 0 after a refusal
    curvature: Array
    lowest: Array  # merit, since the last Picard step
    highest: Array

    def advance(self) -> None:
        if self.y is None:
            self._begin()
        layout, xp = self.layout, self.xp
        z, predicted, is_picard = self._direction()
        trial = self.attempt(z * self.columns)
        g, merit = trial.g, trial.merit
        # A Picard step may raise the residual, unless it also reverses it: then it overshot.
        is_onward = is_picard & (merit < math.inf) & (layout.dot(g, self.g) >= -merit * self.merit / 2)
        moves = (merit <= MAP_SLACK * self.lowest) | is_onward
        gain, promise = self.merit - merit, self.merit - predicted
        factor = layout.where(gain > (1 - _POOR) * promise, 0.5, 1 + layout.number(gain < _POOR * promise))
        self.curvature = layout.at_most(self.curvature * factor, 1.0)
        self._learn(trial.step / self.columns if self.group.box else z, g - self.g, moves)
        shorter = layout.where(merit < math.inf, layout.at_least(self.merit / merit, SHORTEST), _POOR)
        has_overshot = is_picard & ~moves & (self.boost == 1)
        self.beta = layout.where(has_overshot, self.beta * layout.at_most(shorter, 0.5), self.beta)
        self.boost = layout.where(moves, self.boost, 0.0)
        self.move(moves, trial)
        self.lowest = layout.where(is_onward, self.merit, xp.minimum(self.lowest, self.merit))
        self.active = self.active & (self.merit < self.highest)

    def _begin(self) -> None:
        layout, xp = self.layout, self.xp
        size = min(self.aims.memory, layout.n, _PAIRS)
        self.s, self.y = layout.block(size, self.x), layout.block(size, self.x)
        self.gram = layout.block(size, layout.block(size, self.merit))
        self.ages = layout.block(size, self.merit) + math.inf  # the distance travelled since each pair began
        self.strides = layout.block(size, self.merit)
        self.beta, self.boost = xp.ones_like(self.merit), xp.ones_like(self.merit)
        self.curvature, self.stride = _FIRST_CURVATURE * self.beta, 0 * self.beta
        self.lowest, self.highest = self.merit, self.merit / self.space.sqrt_eps
        if not self.problem.is_map:
            self._calibrate()

    def _calibrate(self) -> None:
        """Fit beta to the scale and sign of J, from one short step along F."""
        layout = self.layout
        z = self.g * -layout.finite(self.space.eps_1_4 * self.size / self.merit)
        y = self.change(z * self.columns, self.active)
        gain = layout.norm(y) / layout.norm(z)
        low, high = NATURAL_GAIN
        length = self.xp.minimum(layout.at_least(low / gain, 1.0), high / gain)
        is_negative = layout.dot(z, y) < -layout.norm(z) * layout.norm(y) / 2
        self.beta = layout.finite(layout.where(is_negative, -length, length), 1.0)
        self._learn(z, y, gain < math.inf)
        self.stride = layout.finite(self.merit / gain)

    def _direction(self) -> tuple[Array, Array, Array]:
        """The step, the merit that it should leave, and whether it is along F."""
        layout, xp, g = self.layout, self.xp, self.g
        weights = self._weights()
        left = g - layout.combine(self.y, weights)
        z = -layout.combine(self.s, weights) - self.beta * left
        reach = STEP_LIMIT * xp.maximum(self.stride, xp.abs(self.beta) * self.merit)
        z = z * layout.at_most(reach / layout.norm(z), 1.0)
        # A step against the Picard one heads for a repelling point, or the residual has ceased to change.
        is_repelled = ~(layout.dot(z, g) * self.beta < 0)
        self.boost = layout.where(is_repelled & (self.boost > 0), 2 * self.boost, 1.0)
        if layout.anyone(is_repelled & self.active):
            z = layout.where(is_repelled, -(self.boost * self.beta) * g, z)
        return z, layout.norm(left), is_repelled | xp.all(self.ages == math.inf, axis=0)

    def _weights(self) -> Array:
        """Each pair has a ridge that grows with the distance travelled since. Elimination needs no pivots."""
        layout, xp, size = self.layout, self.xp, self.y.shape[0]
        is_held = self.ages < math.inf
        ages = layout.where(is_held, self.ages, 0.0)
        rate = layout.finite(self.curvature / xp.max(ages, axis=0))
        ridge = ((ages - self.strides) * rate) ** 2 + _CUTOFF_ROUNDINGS * self.space.eps
        eye, held = self.space.upload(np.eye(size)[:, :, None, None]), layout.number(is_held)
        matrix = self.gram * (held * held[:, None, ...]) + eye * layout.where(is_held, ridge, 1.0)
        table = xp.concat((matrix, (layout.dots(self.y, self.g) * held)[:, None, ...]), axis=1)
        for k in range(size):
            row = table[k, ...] / table[k, k, ...]
            table = table - (table[:, k, ...] - eye[:, k, ...])[:, None, ...] * row
        return table[:, size, ...]

    def _learn(self, z: Array, y: Array, moves: Array) -> None:
        """A member whose step was refused forgets every pair."""
        layout, space, xp, slot = self.layout, self.space, self.xp, self._count % self.y.shape[0]
        stride, scale = layout.finite(layout.norm(z)), layout.finite(1 / layout.norm(y))
        y = layout.finite(y * scale)
        self.s, self.y = (
            space.with_row(self.s, slot, layout.finite(z * scale)),
            space.with_row(self.y, slot, y),
        )
        overlaps = layout.dots(self.y, y)
        for _ in range(2):
            self.gram = xp.permute_dims(space.with_row(self.gram, slot, overlaps), (1, 0, 2, 3))
        self.ages = layout.where(moves, space.with_row(self.ages + stride, slot, stride), math.inf)
        self.strides, self.stride = space.with_row(self.strides, slot, stride), stride * layout.number(moves)
        self._count += 1
