"""Follow plain iteration away from a fixed point that repels it, towards which acceleration would go."""

# Plain steps are followed this far, in number and in growth of the residual.
_MOST_STEPS = 200
_MOST_GROWTH = 1e6
# Once they have raised the residual by the first factor, other parts of x may be repelled for a while yet.
# So they go on until only the second share of its peak is left.
_REPELLED, _ARRIVED = 1.2, 0.01


class Escape:
    """Decides when the plain step is to replace the model's. `steps` counts those taken in a row."""

    def __init__(self, is_allowed: bool) -> None:
        self.is_allowed = is_allowed
        self.is_due = False  # the map is known to stretch the current residual
        self.steps = 0
        self._first = self._peak = 0.0

    def begin(self, norm: float) -> None:
        self.steps, self._first, self._peak = 1, norm, norm

    def goes_on(self, norm: float, is_opposed: bool) -> bool:
        """Whether the next step is plain. A model's step that opposes it heads for a repelling point."""
        if self.steps >= _MOST_STEPS:
            self.give_up()
        self._peak = max(self._peak, norm)
        is_under_way = self.steps and self._peak > _REPELLED * self._first and norm > _ARRIVED * self._peak
        if not (self.is_allowed and (is_opposed or self.is_due or is_under_way)):
            self.steps = 0
        elif self.steps:
            self.steps += 1
        else:
            self.begin(norm)
        self.is_due = False
        return self.steps > 0

    @staticmethod
    def diverges(norm: float, best: float) -> bool:
        return not norm < _MOST_GROWTH * max(1.0, best)

    def give_up(self) -> None:
        """Plain iteration leads nowhere, so it has no say in which fixed point is found."""
        self.is_allowed, self.steps = False, 0
