"""Lead x away from a fixed point that repels Picard iteration, towards which acceleration would go."""

import math

# The steps of each attempt. Those that double the distance cross the 16 decades of double precision.
_MOST_STEPS = 60
# A residual this many times the least one, and this large, shows that an attempt has diverged.
_MOST_GROWTH = 1e6


class Escape:
    """The first attempt takes Picard steps of doubling length, while the model's step goes against them.

    That may overshoot, so the second takes them as they are. If both lead nowhere, Picard iteration does not
    converge, and has no say in which fixed point is found.
    """

    def __init__(self, is_allowed: bool) -> None:
        self.is_under_way = self.is_picard = False
        self._attempts, self._steps, self._stride = 2 * is_allowed, 0, 1.0
        self._mark = math.inf

    @property
    def is_allowed(self) -> bool:
        return self._attempts > 0

    def stride(self, is_reversed: bool, flat: float, picard_length: float) -> float | None:
        """The multiple of the Picard step to take in place of the model's, if any.

        The model's `is_reversed` if it goes against that. `flat` is the last step's length, if F stayed.
        """
        self.is_under_way = self._attempts > 0 and (is_reversed or flat > 0)
        self.is_picard = self.is_under_way and self._attempts == 1
        if not self.is_under_way:
            self._stride = 1.0
            return None
        if flat and self._stride == 1:  # on a plateau, go on from half the speed that led there
            self._stride = max(flat / (2 * picard_length), 1.0)
        stride, self._stride, self._steps = self._stride, 2 * self._stride, self._steps + 1
        return 1.0 if self.is_picard else stride

    def note(self, merit: float) -> None:
        """Escapes that lead to a halved residual have led somewhere."""
        if merit < self._mark / 2:
            self._mark, self._steps = merit, 0

    def has_failed(self, merit: float, best: float) -> bool:
        return self.is_allowed and (
            self._steps >= _MOST_STEPS or _MOST_GROWTH * max(1.0, best) < merit < math.inf
        )

    def give_up_attempt(self) -> None:
        self._attempts, self._steps, self._stride = self._attempts - 1, 0, 1.0
