"""Limit a step, accept it, or shorten it."""

import math
from collections import deque

from .._problem.point import Point
from .._problem.scaled import ScaledProblem
from .._vectors.arrays import Array

# A step may be this many times as long as x, or as the step before it. 4 to 30 give like counts.
STEP_LIMIT = 10.0
# A step is judged against the largest of this many recent residuals (Grippo, Lampariello and Lucidi),
# which lets it cross a curved valley.
_WINDOW = 5
# Armijo's share of the predicted decrease.
_SUFFICIENT = 1e-4
# The least and the most of a step that is left after one backtrack.
_SHORTEST, _LONGEST = 0.1, 0.5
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


def limited_trial(
    problem: ScaledProblem, point: Point, step: Array, decrease: float, least_size: float = 0.0
) -> tuple[Point, float]:
    """A trial at x + t step, and t. A linear model predicts that `decrease` in the merit.

    t is 1 unless the step exceeds the limit. Then it grows only while half of the prediction comes true.
    """
    t = max(
        STEP_LIMIT * max(problem.size(point), least_size) / (problem.length(step) or 1.0),
        problem.space.eps_3_4,
    )
    if t >= 1:
        return problem.trial(point, point.x + step), 1.0
    trial, growth = problem.trial(point, point.x + t * step), STEP_LIMIT
    while t < 1 and trial.merit <= point.merit - t * decrease / 2:
        longer = min(t * growth, 1.0)
        further = problem.trial(point, point.x + longer * step)
        if not further.merit < trial.merit:
            break
        trial, t, growth = further, longer, growth * STEP_LIMIT
    return trial, t


def backtrack(
    problem: ScaledProblem,
    point: Point,
    step: Array,
    reference: Reference,
    trials: int,
    first: tuple[Point, float] | None = None,
) -> Point | None:
    """The first point along a Newton-like step that the reference admits, also past NaN and inf.

    `first` is a trial that has been made already, and its share of the step.
    """
    trial, t = first or (problem.trial(point, point.x + step), 1.0)
    while not reference.admits(trial.merit, t * point.merit):
        trials -= 1
        if not trials or trial.merit == point.merit:  # or the step is lost in the rounding of x or of F
            return None
        # The minimum of the parabola through |F|^2 at 0 and t, with the slope of a Newton step.
        ratio = trial.merit / point.merit if trial.merit < math.inf else 1.0
        t *= min(max(t / (ratio * ratio - 1 + 2 * t), _SHORTEST), _LONGEST) if ratio >= 1 else _LONGEST
        trial = problem.trial(point, point.x + t * step)
    return trial


def picard_damping(rayleigh: float, gain: float) -> float:
    """beta for the step -beta F, given F^H J F / |F|^2 and |J F| / |F|."""
    low, high = NATURAL_GAIN
    length = min(max(1.0, low / gain), high / gain)
    return -length if rayleigh < -0.5 * gain else length
