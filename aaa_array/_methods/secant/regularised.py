"""Anderson's type II as the guarded methods run it, with Tikhonov regularisation of old pairs."""

import math

import numpy as np

from ..._factors import small
from ..._vectors.arrays import Host
from .rules import Anderson

# A step is poor below this share of its predicted gain, and good within this share of it.
_POOR = 0.25
# With more pairs than this, LAPACK is quicker than the kernels.
MOST_COMPILED = 32


class RegularisedAnderson(Anderson):
    """Type II with a ridge on the weight of each pair, which grows with the distance travelled since.

    Curvature makes a pair wrong in proportion to that distance, and unit pairs that are nearly dependent
    would otherwise be fitted by their errors. With the ridge, the normal equations are accurate enough.
    """

    # The relative change in J that is first assumed, over the way that the pairs span. It then adapts as a
    # trust region does.
    _curvature = 0.1

    def reset(self) -> None:
        super().reset()
        self._predicted = math.inf

    def learn(self, s: Host, y: Host, g: Host) -> None:
        self._judge(small.norm(g), small.norm(g + y))
        super().learn(s, y, g)

    def _judge(self, before: float, after: float) -> None:
        """Compare a step's gain with the predicted one."""
        promise, gain = before - self._predicted, before - after
        if self._predicted < math.inf and not _POOR * promise <= gain <= (1 - _POOR) * promise:
            self._curvature = min(self._curvature * (0.5 if gain > (1 - _POOR) * promise else 2.0), 1.0)

    def doubt(self) -> None:
        self._curvature = min(self._curvature / _POOR, 1.0)

    def _ridge(self, count: int) -> list[float]:
        now, cutoff = self._travelled, self.cutoff
        rate = self._curvature / (now - min(self._before[:count]) or 1.0)
        return [((now - after) * rate) ** 2 + cutoff for after in self._after[:count]]

    def _weights(self, s: Host, y: Host, g: Host) -> Host:
        count, adjoint = y.shape[1], y.conj().T
        gram = adjoint @ y
        gram.flat[:: count + 1] += self._ridge(count)
        weights = small.solve_positive(gram, adjoint @ g)
        if g.ndim == 1:
            self._predicted = small.norm(g - y @ weights)
        return weights


class CompiledAnderson(RegularisedAnderson):
    """The same by the kernels."""

    def observe(self, s: Host, after: Host, g: Host) -> tuple[float, float, float]:
        slot = self._count % self.memory
        stride, length, before, size = self.kernels.store(s, after, g, self._s[slot], self._y[slot])
        self._judge(before, size)
        if length and 0 < stride / length < math.inf:
            self._note(slot, stride)
            self._count += 1
        return stride, length, size

    def step(self, g: Host) -> tuple[Host, float, float]:
        if not self._count:
            return super().step(g)
        z, ridge = np.empty(self.size, self.dtype), self._ridge(min(self._count, self.memory))
        self._predicted, length, slope = self.kernels.fit(self._s, self._y, ridge, self.beta, g, z)
        return z, length, slope
