"""The secant updates of C = beta I + K, as dense formulas in the coordinates of a small basis.

s is a step, y the change in the residual that it made, and g a residual.
"""

import numpy as np

from ..._factors import small
from ..._vectors.arrays import Host
from ..._vectors.space import Space
from ...methods import AndersonSafe, _Damped

SecantSettings = _Damped
# Pairs are ignored in the directions that they resolve to fewer than this many roundings.
_CUTOFF_ROUNDINGS = 50
# In the operator that is handed out, J is taken to change this much over the whole way, and no pair to be
# more accurate than that. 3 to 10, and 0.003 to 0.03, give like condition numbers.
_CHANGE, _LEAST_ERROR = 5.0, 0.003


class Rule:
    """C = beta I, which learns nothing: Picard's iteration."""

    is_type_one = False  # the update measures steps, not residuals, so M must act on the left

    def __init__(self, settings: SecantSettings, space: Space, size: int, memory: int) -> None:
        self.settings, self.size, self.memory, self.beta = settings, size, memory, settings.damping
        self.dtype, self.cutoff = space.host_dtype, _CUTOFF_ROUNDINGS * space.eps
        self.is_unlimited, self.kernels = memory == space.total, space.kernels
        self.reset()

    def reset(self) -> None:
        """Forget every pair."""
        self._count = 0

    @property
    def is_blank(self) -> bool:
        return not self._count

    def learn(self, s: Host, y: Host, g: Host) -> None:
        """Take in the pair from a step made at residual g."""

    def apply(self, g: Host) -> Host:
        """C g, for a vector or for each column."""
        return self.beta * g

    def step(self, g: Host) -> tuple[Host, float, float]:
        """z = -C g, its length, and the real part of z^H g."""
        z = -self.apply(g)
        return z, small.norm(z), float(np.vdot(z, g).real)

    def observe(self, s: Host, after: Host, g: Host) -> tuple[float, float, float]:
        """`learn` from the residuals at both ends of a step, if finite. Returns |s|, |y| and |after|."""
        y = after - g
        stride, size = small.norm(s), small.norm(after)
        if stride < np.inf and size < np.inf:
            self.learn(s, y, g)
        return stride, small.norm(y), size

    def to_hand_out(self, g: Host) -> Host:
        """`apply` to each column, from what the rule is sure of."""
        return self.apply(g)

    def doubt(self) -> None:
        """Take note that a step was refused."""

    def scale(self, factor: float) -> None:
        self.beta *= factor

    def needed(self) -> Host:
        """Columns, of rank at most 2 * memory, whose span the rule depends on."""
        return np.zeros((self.size, 0))

    def change_basis(self, change: Host) -> None:
        """Rewrite the state in new coordinates."""


class Anderson(Rule):
    """C = beta I + (S - beta Y) (T^H Y)^-1 T^H over the last pairs: T is Y for type II, S for type I."""

    def reset(self) -> None:
        self._s: Host = np.zeros((self.memory, self.size), self.dtype)  # one pair to a row
        self._y: Host = np.zeros_like(self._s)
        self._travelled = 0.0
        self._before, self._after = [0.0] * self.memory, [0.0] * self.memory  # that distance, at each pair
        self._count = 0

    def learn(self, s: Host, y: Host, g: Host) -> None:
        """Pairs are held at |y| = 1, which changes nothing but the conditioning."""
        length, stride = small.norm(y), small.norm(s)
        if 0 < length < np.inf and 0 < stride / length < np.inf:
            slot = self._count % self.memory
            self._s[slot], self._y[slot] = s / length, y / length
            self._note(slot, stride)
            self._count += 1

    def _note(self, slot: int, stride: float) -> None:
        """Take note of a new pair, whose step had this length."""
        self._before[slot] = self._travelled
        self._after[slot] = self._travelled = self._travelled + stride

    def to_hand_out(self, g: Host) -> Host:
        """Each pair gets a ridge, by the share of the whole way that x has moved since.

        A step needs C on the residual alone. Elsewhere C would magnify the errors of nearly dependent pairs.
        """
        if not self._count:
            return self.beta * g
        s, y = self._pairs()
        errors = _CHANGE * (1 - np.array(self._before[: s.shape[1]]) / self._travelled) + _LEAST_ERROR
        weights = np.linalg.solve(y.conj().T @ y + np.diag(errors**2), y.conj().T @ g)
        return s @ weights + self.beta * (g - y @ weights)

    def _pairs(self) -> tuple[Host, Host]:
        """S and Y."""
        return self._s[: self._count].T, self._y[: self._count].T

    def apply(self, g: Host) -> Host:
        if not self._count:
            return self.beta * g
        s, y = self._pairs()
        weights = self._weights(s, y, g)
        return s @ weights + self.beta * (g - y @ weights)

    def _weights(self, s: Host, y: Host, g: Host) -> Host:
        return small.fit(y, g, self.cutoff)

    def needed(self) -> Host:
        return np.concatenate(self._pairs(), axis=1)

    def change_basis(self, change: Host) -> None:
        self._s, self._y = self._s @ change.T, self._y @ change.T


class AndersonTypeOne(Anderson):
    is_type_one = True

    def _weights(self, s: Host, y: Host, g: Host) -> Host:
        """An orthonormal basis stands in for S, so that its condition number is not squared."""
        basis, strengths, _ = np.linalg.svd(s / small.column_norms(s), full_matrices=False)
        test = basis[:, strengths > self.cutoff * strengths[0]].conj().T
        return np.linalg.lstsq(test @ y, test @ g, rcond=self.cutoff)[0]


class BroydenBad(Rule):
    """C+ = C + (s - C y) t^H / (t^H y) with t = y. When full, K keeps its largest singular triplets."""

    def reset(self) -> None:
        self._core: Host = np.zeros((self.size, self.size), self.dtype)
        self._count = 0

    def apply(self, g: Host) -> Host:
        return self.beta * g + self._core @ g

    def _apply_adjoint(self, v: Host) -> Host:
        return self.beta * v + self._core.conj().T @ v

    def learn(self, s: Host, y: Host, g: Host) -> None:
        if self._count == self.memory and not self.is_unlimited:
            self._count = 3 * self.memory // 4  # leaves room for a run of updates between two SVDs
            left, values, right = np.linalg.svd(self._core)
            self._core = (left[:, : self._count] * values[: self._count]) @ right[: self._count]
        self._add(s, y, self._apply_adjoint(s) if self.is_type_one else y)

    def _add(self, s: Host, y: Host, t: Host) -> None:
        t = t / small.norm(t)
        update = np.outer((s - self.apply(y)) / np.vdot(t, y), t.conj())
        if np.isfinite(update).all():
            self._core += update
            self._count = min(self._count + 1, self.memory)

    def needed(self) -> Host:
        left, _, right = np.linalg.svd(self._core)
        return np.concatenate((left[:, : self._count], right[: self._count].conj().T), axis=1)

    def change_basis(self, change: Host) -> None:
        self._core = change @ self._core @ change.conj().T


class BroydenGood(BroydenBad):
    """The same update with t = C^H s."""

    is_type_one = True


class Stabilised(BroydenGood):
    """Type-I Anderson with Powell's regularisation and restarts (Zhang, O'Donoghue and Boyd)."""

    settings: AndersonSafe

    def reset(self) -> None:
        super().reset()
        self._directions: Host = np.zeros((self.size, 0), self.dtype)

    def learn(self, s: Host, y: Host, g: Host) -> None:
        length, theta0 = small.norm(s), self.settings.theta0
        if not 0 < length < np.inf:
            return
        s, y, g = s / length, y / length, g / length
        new = s - self._directions @ (self._directions.conj().T @ s)
        if self._directions.shape[1] >= self.memory or small.norm(new) < self.settings.tau:
            self.reset()
            new = s
        gamma = np.vdot(new, self.apply(y)) / small.norm(new) ** 2
        sign = gamma / abs(gamma) if gamma else 1.0
        theta = 1.0 if abs(gamma) >= theta0 else (1 - sign * theta0) / (1 - gamma)
        self._add(s, theta * y - (1 - theta) * g, self._apply_adjoint(new))
        self._directions = np.column_stack((self._directions, new / small.norm(new)))

    def needed(self) -> Host:
        return np.concatenate((super().needed(), self._directions), axis=1)

    def change_basis(self, change: Host) -> None:
        super().change_basis(change)
        self._directions = change @ self._directions
