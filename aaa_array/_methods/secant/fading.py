"""Anderson's type II as the guarded methods run it: old pairs fade, and repelled modes are told apart."""

import math

import numpy as np

from ..._factors import small
from ..._vectors.arrays import Host
from .rules import Anderson

# A step is poor below this share of its predicted gain, and good within this share of it.
_POOR = 0.25
# With more pairs than this, LAPACK is quicker than the kernels.
MOST_COMPILED = 32


class FadingAnderson(Anderson):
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
            self._fit, self._predicted = (gram, weights), small.norm(g - y @ weights)
        return weights

    def repelled(self, g: Host) -> Host | None:
        """For the last g applied. The harmonic Ritz values of J^-1 are the eigenvalues of Y^+ S."""
        if not self._count:
            return None
        (gram, weights), (s, y) = self._fit, self._pairs()
        overlaps = y.conj().T @ s
        if small.is_positive(overlaps * self.beta):  # then so are their real parts, at a tenth of the cost
            return None
        projected = small.solve_positive(gram, overlaps)
        if not np.isfinite(projected).all():
            return None
        values, vectors = small.eig(projected)
        is_negative = np.sign(self.beta) * values.real < -2 * np.abs(values.imag)
        if not is_negative.any() or (shares := small.solve(vectors, weights)) is None:
            return None
        modes = s @ vectors
        is_negative &= small.column_norms(modes - y @ vectors * values) < small.column_norms(modes) / 2
        towards = -modes[:, is_negative] @ shares[is_negative]
        return towards if np.iscomplexobj(g) else towards.real


class CompiledFadingAnderson(FadingAnderson):
    """The same by the kernels."""

    def learn(self, s: Host, y: Host, g: Host) -> None:
        slot = self._count % self.memory
        stride, length, before, after = self.kernels.store(s, y, g, self._s[slot], self._y[slot])
        self._judge(before, after)
        if length and 0 < stride / length < math.inf:
            self._note(slot, stride)
            self._count += 1

    def apply(self, g: Host) -> Host:
        if not self._count or g.ndim > 1:
            return super().apply(g)
        image, towards = np.empty(self.size, self.dtype), np.zeros(self.size, self.dtype)
        ridge = self._ridge(min(self._count, self.memory))
        self._predicted, is_repelled = self.kernels.fit(self._s, self._y, ridge, self.beta, g, image, towards)
        self._towards = towards if is_repelled else None
        return image

    def repelled(self, g: Host) -> Host | None:
        return self._towards if self._count else None
