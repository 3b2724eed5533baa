"""Accept a step, or shorten it."""

import math
from collections import deque

from .._problem.gate import DIGIT, RESIZE, Gate
from .._problem.point import Point
from .._vectors.arrays import Array

# A step is judged against the largest of this many recent residuals (Grippo, Lampariello and Lucidi),
# which lets it cross a curved valley.
_WINDOW = 5
# Armijo's share of the predicted decrease.
_SUFFICIENT = 1e-4
# While |J F| / |F| is in this range the problem counts as scaled, and x - F as a sensible step.
NATURAL_GAIN = (1e-3, 1.0)


class Reference:
    """The residual that a trial must beat."""

    def __init__(self, norm: float) -> None:
        self._recent = deque([norm], _WINDOW)

    def add(self, norm: float) -> None:
        self._recent.append(norm)

    def admits(self, merit: float, predicted_decrease: float) -> bool:
        return merit < max(self._recent) - _SUFFICIENT * predicted_decrease


def backtrack(
    gate: Gate,
    point: Point,
    step: Array,
    reference: Reference,
    trials: int,
    first: tuple[Point, float] | None = None,
) -> Point | None:
    """The first point along a Newton-like step that the reference admits, also past NaN and inf.

    `first` is a trial that has been made already, and its share of the step.
    """
    trial, t = first or (gate.go(point, point.x + step), 1.0)
    while not reference.admits(trial.merit, t * point.merit):
        trials -= 1
        if not trials or trial.merit == point.merit:  # or the step is lost in the rounding of x or of F
            return None
        # The minimum of the parabola through |F|^2 at 0 and t, with the slope of a Newton step.
        ratio = min(trial.merit / point.merit, RESIZE**2) if trial.merit < math.inf else 1.0
        t *= min(max(t / (ratio**2 - 1 + 2 * t), 1 / DIGIT), 0.5) if ratio >= 1 else 0.5
        trial = gate.go(point, point.x + t * step)
    return trial


def plain_step_length(rayleigh: float, gain: float) -> float:
    """beta for the step -beta F, given F^H J F / |F|^2 and |J F| / |F|."""
    low, high = NATURAL_GAIN
    length = min(max(1.0, low / gain), high / gain)
    return -length if rayleigh < -0.5 * gain else length
