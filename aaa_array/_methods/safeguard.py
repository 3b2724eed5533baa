"""Accept a step, or shorten it."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from .._factors import small
from .._problem.system import Point
from .._vectors.arrays import Array, Host

# A step is judged against the largest of this many recent residuals (Grippo, Lampariello and Lucidi),
# which lets it cross a curved valley.
_WINDOW = 5
# Armijo's share of the predicted decrease.
_SUFFICIENT = 1e-4
# While |J F| / |F| is in this range the problem counts as scaled, and x - F as a sensible step.
_NATURAL_GAIN = (1e-3, 1.0)


class Reference:
    """The residual that a trial must beat."""

    def __init__(self, norm: float, window: int = _WINDOW) -> None:
        self._recent = deque([norm], window)

    def add(self, norm: float) -> None:
        self._recent.append(norm)

    def admits(self, trial: Point, predicted_decrease: float) -> bool:
        return trial.norm < max(self._recent) - _SUFFICIENT * predicted_decrease


def backtrack(
    evaluate: Callable[[Array], Point], point: Point, step: Array, reference: Reference, trials: int
) -> Point | None:
    """The first point along a Newton-like step that the reference admits, also past NaN and inf."""
    t = 1.0
    for _ in range(trials):
        trial = evaluate(point.x + (step if t == 1 else t * step))
        if reference.admits(trial, t * point.norm):
            return trial
        if trial.norm == point.norm:  # the step is lost in the rounding of x or of F
            break
        # The minimum of the parabola through |F|^2 at 0 and t, with the slope of a Newton step.
        ratio = min(trial.norm / point.norm, 1e8) if trial.norm < math.inf else 1.0
        t *= min(max(t / (ratio**2 - 1 + 2 * t), 0.1), 0.5) if ratio >= 1 else 0.5
    return None


def plain_step_length(rayleigh: float, gain: float) -> float:
    """beta for the step -beta F, given F^H J F / |F|^2 and |J F| / |F|."""
    low, high = _NATURAL_GAIN
    length = min(max(1.0, low / gain), high / gain)
    return -length if rayleigh < -0.5 * gain else length


class Curve:
    """The Levenberg-Marquardt steps argmin |f + J s|^2 + damping |s|^2, for a small dense J."""

    def __init__(self, jacobian: Host, f: Host) -> None:
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        rank = values > values[0] * np.finfo(float).eps ** 1.5
        size = small.norm(f)
        self._scale = size / values[0] if rank.any() else 0.0
        self._values, self._right = values[rank] / values[0], right[rank].conj().T
        self._target = left[:, rank].conj().T @ f / -size
        self.newton_length = self._scale * small.norm(self._target / self._values)

    def step(self, radius: float) -> Host:
        """The step of about this length, or the Gauss-Newton step if that is shorter."""
        damping = 0.0
        for _ in range(50):  # Newton's method on 1 / |s|, which is nearly linear in the damping (More)
            c = self._values * self._target / (self._values**2 + damping)
            length = small.norm(c)
            if not self._scale * length > 1.05 * radius:
                break
            slope = np.sum(np.abs(c / length) ** 2 / (self._values**2 + damping))
            damping += (self._scale * length / radius - 1) / slope
        return self._scale * (self._right @ c)
