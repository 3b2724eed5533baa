"""Lead x away from a fixed point that repels plain iteration, towards which acceleration would go."""

import numpy as np

from ..._factors import small
from ..._problem.gate import STRAIGHT
from ..._vectors.arrays import Host
from .rules import Rule

# The steps of each attempt. Those that double the distance cross the 16 decades of double precision.
_MOST_STEPS = 60
# A residual this many times the least one, and this large, shows that an attempt has diverged.
_MOST_GROWTH = 1e6


class Escape:
    """The first attempt turns the model's step round, which doubles the distance from the point each time.

    That may overshoot, so the second takes plain steps. If both lead nowhere, plain iteration does not
    converge, and has no say in which fixed point is found.
    """

    def __init__(self, is_allowed: bool) -> None:
        self.is_under_way = self.is_plain = False
        self._attempts, self._steps, self._stride = 2 * is_allowed, 0, 1.0
        self._mark = np.inf

    @property
    def is_allowed(self) -> bool:
        return self._attempts > 0

    def redirect(self, rule: Rule, z: Host, g: Host, flat: float) -> Host:
        """The step to take in place of the model's z. `flat` is the last one's length, if g stayed."""
        self.is_under_way = self.is_plain = False
        if not self.is_allowed:
            return z
        if (towards := rule.repelled(g)) is not None:
            z = z - 2 * towards
            self.is_under_way = small.norm(towards) > STRAIGHT * small.norm(z)
        if flat and self._stride == 1:  # on a plateau, go on from half the pace that led there
            self._stride = max(flat / (2 * abs(rule.beta) * small.norm(g)), 1.0)
        if flat or z.conj().dot(g).real * rule.beta > 0:
            z, self._stride, self.is_under_way = -self._stride * rule.beta * g, 2 * self._stride, True
        else:
            self._stride = 1.0
        self._steps += self.is_under_way
        self.is_plain = self.is_under_way and self._attempts == 1
        return -rule.beta * g if self.is_plain else z

    def note(self, merit: float) -> None:
        """Escapes that lead to a halved residual have led somewhere."""
        if merit < self._mark / 2:
            self._mark, self._steps = merit, 0

    def has_failed(self, merit: float, best: float) -> bool:
        return self.is_allowed and (
            self._steps >= _MOST_STEPS or _MOST_GROWTH * max(1.0, best) < merit < np.inf
        )

    def give_up_attempt(self) -> None:
        self._attempts, self._steps, self._stride = self._attempts - 1, 0, 1.0
