"""AAA updates along the step, at one Jacobian: the solver of J s = b behind the default method.

The updates follow the Galerkin residual. The step handed back is the one of least residual.
"""

import math

import numpy as np

from ..._factors import small
from ..._factors.memory import BEST_RESIDUAL, BEST_STEP, FIRST, STEP, Memory
from ..._vectors.arrays import Array, Host
from ..._vectors.maps import Map

# A Galerkin residual this much longer than the least one means that H is nearly singular.
_GALERKIN_SPIKE = 1e3
# Roundings that a step is taken to suffer on its way through the compressions.
_DOUBT = 2.0
# Two residuals whose squared distance is a smaller share than this span no line worth searching.
_DISTINCT = 1e-4


class Correction:
    """One right-hand side, of length `size`. Inside, b is scaled to about unit length.

    A cycle runs from one compression to the next. Its residual starts as Z a + rho V[0], and the step
    V y + W (a - A y) leaves the residual V' (rho e_0 - T y).
    """

    def __init__(self, memory: Memory, product: Map, b: Array, size: float) -> None:
        self.memory, self.product = memory, product
        self.updates = 0
        self.is_finite = True
        self.unit = 1 / memory.space.reciprocal(size)
        self._size = size / self.unit
        self._best = self._size  # |r_best|
        self._old_doubt = 0.0
        self._compressed = False  # until then the rows s, s_best and r_best are unset
        self._start_cycle(b * (1 / self.unit))

    def _start_cycle(self, r: Array) -> None:
        self._lifted, self.rho = self.memory.start_cycle(r)
        self._cycle_least = self.rho
        self._optimism = 1.0
        self.is_exhausted = not 0 < self.rho < math.inf or not self._old_doubt < self._best

    @property
    def residual_norm(self) -> float:
        """An upper bound on the least residual, from the recurrence alone."""
        return self.unit * min(self._best, self._cycle_least)

    def update(self, count: int = 1, tolerance: float = 0.0) -> list[float]:
        """Up to `count` products with J, until the tolerance is near. Returns `residual_norm` after each."""
        memory, eps = self.memory, self.memory.space.eps
        if memory.is_full:
            self._compress()
            if self.is_exhausted:
                return [self.residual_norm]
        count = min(count, memory.limit - memory.kept - memory.fresh)
        aim = self.rho / max(self._cycle_aim(tolerance), eps * self._size) if count > 1 else 0.0
        squares, beta = memory.extend(self.product, count, aim * aim)
        leasts = [self.rho / math.sqrt(square) for square in squares]
        if beta == math.inf:
            self.is_finite = False
            leasts.append(leasts[-1] if leasts else self._cycle_least)
        elif beta == 0 or memory.kept + memory.fresh >= memory.space.total:  # the span is invariant under J
            self.is_exhausted = True
            self._cycle_least = leasts[-2] if len(leasts) > 1 else self._cycle_least
            leasts[-1] = float(np.linalg.norm(self._cycle_least_squares()[1]))
        self.updates, self._cycle_least = self.updates + len(leasts), leasts[-1]
        self.is_exhausted = self.is_exhausted or not self.is_finite or leasts[-1] < eps * self._size
        return [self.unit * min(self._best, least) for least in leasts]

    def _cycle_aim(self, tolerance: float) -> float:
        """The least residual of this cycle at which `least_step` is likely to meet the tolerance.

        Residuals of different cycles are nearly orthogonal, and then their inverse squares add.
        """
        aim = tolerance / self.unit
        if not self._compressed:
            return aim
        if aim >= self._optimism * self._best:
            return math.inf
        share = aim / (self._optimism * self._best)
        return max(aim, share * self._best / math.sqrt(1 - share * share))

    def has_reached(self, tolerance: float) -> bool:
        """Whether `least_step` meets the tolerance. It costs a pass only when that is likely."""
        if self.residual_norm <= tolerance:
            return True
        if not self._compressed or self._cycle_least > self._cycle_aim(tolerance):
            return False
        least = self._least()[2]
        self._optimism = least * math.hypot(1 / self._best, 1 / self._cycle_least)
        return self.unit * least <= tolerance

    def least_step(self) -> tuple[Array, float]:
        """The step of least residual, and the length of that residual by the recurrence."""
        step, _, norm = self._least()
        return self._long(step), self.unit * norm

    def least_residual(self) -> Array:
        """b - J s for that step, by the recurrence."""
        start = 0 if self._compressed else FIRST + 2 * self.memory.kept
        return self.memory.rows.combine(start, self.unit * self._least()[1][start:])

    def galerkin_step(self) -> tuple[Array, float]:
        """The step of the published update, -C F."""
        y, residual = self._galerkin()[:2]
        return self._long(self._step_weights(y)), self.unit * float(np.linalg.norm(residual))

    def _long(self, weights: Host) -> Array:
        start = 0 if self._compressed else FIRST
        stop = len(weights) - 1 if self.memory.fresh else FIRST + self.memory.kept
        if stop == start:
            return self.memory.space.zeros()
        return self.memory.rows.combine(start, weights[start:stop] * (self.unit * self.memory.scale))

    # Weights on all the rows of the memory

    def _coefficients(self, y: Host) -> Host:
        """V y - W A y, as coefficients of U."""
        return np.concatenate((-self.memory.coupling @ y, y))

    def _step_weights(self, y: Host) -> Host:
        memory, k = self.memory, self.memory.kept
        weights = np.zeros(memory.residual_row + 1, memory.space.host_dtype)
        weights[STEP] = 1.0
        weights[FIRST : FIRST + k] = self._lifted - memory.coupling @ y
        weights[FIRST + 2 * k : -1] = y
        return weights

    def _residual_weights(self, residual: Host) -> Host:
        return np.concatenate((np.zeros(FIRST + 2 * self.memory.kept), residual))

    def _target(self) -> Host:
        target = np.zeros(self.memory.fresh + 1)
        target[0] = self.rho
        return target

    def _cycle_least_squares(self) -> tuple[Host, Host]:
        """argmin |rho e_0 - T y|, and that residual."""
        t, target = self.memory.hessenberg, self._target()
        y = None
        if not self.is_exhausted and t.size:
            # The residual lies along conj(z). Its last rows leave a triangular system for y.
            residual = self.memory.null[: len(t)].conj() * (self.rho / self.memory.null_square)
            y = small.solve(t[1:], -residual[1:])
        if y is None or not np.linalg.norm(target - t @ y) <= 1.001 * self._cycle_least:
            y = small.least_squares(t, target, _DOUBT * self.memory.space.eps)
        return y, target - t @ y

    def _galerkin(self) -> tuple[Host, Host, Host]:
        """The Galerkin y, its residual, and the direction of the last step.

        Where H is singular, or nearly, the least-residual step stands in.
        """
        t, j = self.memory.hessenberg, self.memory.fresh
        ends = np.zeros((j, 2))
        ends[:1, 0], ends[-1:, 1] = self.rho, 1.0
        solved = small.solve(t[:j], ends)
        if solved is not None:
            residual = self._target() - t @ solved[:, 0]
            if np.linalg.norm(residual) <= _GALERKIN_SPIKE * self._cycle_least:
                return solved[:, 0], residual, solved[:, 1]
        y, residual = self._cycle_least_squares()
        return y, residual, y

    def _least(self) -> tuple[Host, Host, float]:
        """The best step on the line from the best of earlier cycles to the best of this one."""
        memory = self.memory
        y, residual = self._cycle_least_squares()
        step, r = self._step_weights(y), self._residual_weights(residual)
        new = np.vdot(residual, residual).real
        if not self._compressed:
            return step, r, math.sqrt(new)
        start = memory.residual_row - memory.fresh
        overlaps = memory.rows.dots(start, memory.residual_row + 1, memory.rows.get(BEST_RESIDUAL))
        old, cross = self._best**2, np.vdot(residual, overlaps).real
        doubt = self._doubt(step) ** 2
        gap = old + new + doubt - 2 * cross
        share = min(max((old - cross) / gap, 0.0), 1.0) if gap > _DISTINCT * old else float(new + doubt < old)
        step, r = share * step, share * r
        step[BEST_STEP] = r[BEST_RESIDUAL] = 1 - share
        square = (1 - share) ** 2 * old + 2 * share * (1 - share) * cross + share**2 * new
        return step, r, math.sqrt(max(square, 0.0))

    def _doubt(self, step: Host) -> float:
        """How far rounding may have taken a step's residual from the recurrence. On a singular J: very."""
        size = np.abs(self.memory.hessenberg).max(initial=0.0) * small.norm(step[FIRST:])
        return self._old_doubt + _DOUBT * self.memory.space.eps * size

    def _compress(self) -> None:
        """Take the Galerkin step, and keep the slow modes and the last step."""
        memory = self.memory
        best_step, best_residual, self._best = self._least()
        y, residual, last = self._galerkin()
        extra = np.array([self._step_weights(y), best_step, best_residual, self._residual_weights(residual)])
        self._old_doubt = self._doubt(extra[STEP])
        extra = extra if self._compressed else extra[:, FIRST:]
        memory.compress(int(memory.share * memory.limit), [self._coefficients(last)], extra)
        self._compressed = True
        self._start_cycle(memory.space.copy(memory.rows.get(memory.residual_row)))
