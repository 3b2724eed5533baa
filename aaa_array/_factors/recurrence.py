"""The memory when J = A M is Hermitian in the inner product of M: the last two directions.

    J v = beta v- + alpha v + beta+ v+

To save a pass, each v is held at the length beta that it had.

The rows of the full memory are taken over. The first hold Galerkin residuals and, between each two, the
step from one to the next. Those pairs span the slow modes well enough for the operator that is handed out.
"""

import math

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Diagonal, Map, is_identity
from .lanczos import AHEAD, Lanczos, Scalars, run_ahead
from .lowrank import Factors
from .memory import FIRST, Memory

# Seven even pairs precondition as well as the full memory's modes, and merging halves their number.
_PAIRS, _FIRST_STRIDE = 14, 15
# The seven vectors of the recurrence follow them, which fills the rows of the smallest default memory.
_STATE = 2 * _PAIRS + 1


class Recurrence:
    """Goes on from the first cycle of `memory`, whose residual started at rho V[0].

    V `basis` is orthonormal in the inner product of `metric`, and `t` is T in that basis.
    """

    def __init__(self, memory: Memory, rho: float, basis: Host, t: Host, matrix: Map, metric: Map) -> None:
        self.space, self.rows, self.scale = memory.space, memory.rows, memory.scale
        self._matrix, self._metric = matrix, metric
        self._projected, self._norm = t[:-1], float(np.abs(t).max())  # about that of J
        self._pairs, self._stride, self._since = 0, _FIRST_STRIDE, memory.fresh
        self._skew: complex | None = None
        scalars = self._take_over(rho / basis[0, 0].real.item(), basis, t.real)
        self._old_v, self._v, x, w, e, r, self._image = (self.rows.get(_STATE + i) for i in range(7))
        self._state = Lanczos(scalars, x, w, e, None if is_identity(metric) else r)
        self._r_square = 0.0 if is_identity(metric) else self.space.dot(r, r).real
        self._z: Array = None  # M v

    def _take_over(self, rho: float, basis: Host, t: Host) -> Scalars:
        """Run the recurrence on the coordinates of the first cycle, and form its vectors in one pass."""
        units = np.eye(len(t))
        state = Lanczos(Scalars(1.0, rho, phi=rho), 0 * units[0], +units[0], 0 * units[0], rho * units[0])
        for j, (alpha, beta) in enumerate(zip(t.diagonal().tolist(), t.diagonal(-1).tolist()), 1):
            state.advance(alpha, beta, beta * units[j], -1.0)
        old_v, v = state.scalars.old_beta * units[-2], state.scalars.beta * units[-1]
        vectors = rho * units[0], old_v, v, state.x, state.w, state.e, state.r
        self.rows.mix(FIRST, np.array(vectors) @ basis.T)
        for i in range(len(vectors) - 1):
            self.rows.put(_STATE + i, self.rows.get(1 + i))
        return state.scalars

    def extend(self, count: int, enough: float) -> tuple[list[float], bool]:
        """Up to `count` updates, until the residual is `enough`. Returns its lengths, and if it is valid."""
        if self._since < self._stride:
            return self._advance(min(count, self._stride - self._since), enough)
        self._keep_pair()
        return self._checked_update(enough)

    def _checked_update(self, enough: float) -> tuple[list[float], bool]:
        """A first cycle may miss that J is not Hermitian. If it is, beta v-^H M v+ never changes."""
        old_beta, beta = self._state.scalars[:2]
        before = self._old_v * (beta / old_beta)
        norms, is_sound = self._advance(1, enough)
        skew = self.space.dot(before, self._weighed(self._v) if self._z is None else self._z)
        change, self._skew = 0.0 if self._skew is None else abs(skew - self._skew), skew
        self._norm = max(self._norm, beta)
        return norms, is_sound and change <= self.space.eps_3_4 * math.sqrt(self._stride) * self._norm**2

    def _advance(self, count: int, enough: float) -> tuple[list[float], bool]:
        extend = self._extend_compiled if self.space.fuses else self._extend
        if count > 1 and self.space.reads_wait and self.space.comm is None:
            extend = self._extend_ahead
        norms, is_sound = extend(count, enough, self.space.sqrt_eps * self._norm)
        self._since += len(norms)
        return norms, is_sound

    def _extend(self, count: int, enough: float, flat: float) -> tuple[list[float], bool]:
        dot, state, matrix = self.space.dot, self._state, self._matrix
        norms: list[float] = []
        z = self._weighed(self._v) if self._z is None else self._z
        for _ in range(count):
            (old_beta, beta), new = state.scalars[:2], self._old_v
            if not beta:  # M is singular, and has hidden what is left
                return norms, False
            new *= -beta / old_beta
            new += (self.scale / beta) * matrix.apply(z if matrix.entries else self.space.copy(z))
            alpha = dot(z, new).real / beta
            new -= (alpha / beta) * self._v
            self._z = z = self._weighed(new)
            square, *with_r = self.space.dots(new, (z,) if state.r is None else (z, state.r, new))
            square = square.real
            if not (square >= 0 and state.advance(alpha, math.sqrt(square), new, flat)):
                return norms, False
            self._old_v, self._v = self._v, new
            norms.append(self._residual_norm(*with_r) if with_r else abs(state.scalars.phi))
            if not norms[-1] > enough:
                break
        return norms, True

    def _extend_ahead(self, count: int, enough: float, flat: float) -> tuple[list[float], bool]:
        """Several updates for one read. Only cheap products are asked for more than one at a time."""
        metric, pair = None if is_identity(self._metric) else self._metric, (self._old_v, self._v)
        made = run_ahead(self._matrix, self.scale, metric, pair, self._state, min(count, AHEAD))
        norms = self._state.catch_up(self.space, made, enough, flat)
        self._old_v, self._v = [*pair, *made.vectors][len(norms) : len(norms) + 2]
        self._z, self._r_square = None, norms[-1] ** 2 if norms else self._r_square
        return norms, len(norms) == len(made.vectors) or (bool(norms) and not norms[-1] > enough)

    def _residual_norm(self, across: complex, square: complex) -> float:
        """|r| from v^H r and v^H v before the update, which saves a read. Its errors fade as r does."""
        scalars = self._state.scalars
        old, new = scalars.sine**2, scalars.cosine * scalars.phi / (scalars.beta or 1.0)
        self._r_square = old * (old * self._r_square + 2 * new * across.real) + new * new * square.real
        return math.sqrt(abs(self._r_square))

    def _weighed(self, v: Array) -> Array:
        if is_identity(self._metric):
            return v
        if self._metric.stored < math.inf:
            return self._metric.apply(v)
        return self.space.copy(self._metric.apply(self.space.copy(v)))  # A may reuse M's buffer

    def _extend_compiled(self, count: int, enough: float, flat: float) -> tuple[list[float], bool]:
        """With no M or a diagonal one, one call makes all the updates. Any other comes in mid-update."""
        space, state, fused = self.space, self._state, self._matrix.fused
        scalars = np.array(state.scalars)
        diagonal = self._metric.diagonal if isinstance(self._metric, Diagonal) else None
        if self._z is None and state.r is not None:
            self._z = self._weighed(self._v)
        norms: list[float] = []
        while len(norms) < count and (not norms or norms[-1] > enough):
            vectors = self._old_v, self._v, state.x, state.w, state.e, self._image, state.r, self._z
            held = *vectors, diagonal, scalars, self.scale, flat, space.threads
            z = self._v if self._z is None else self._z
            source = fused.source() if fused else (self._matrix.apply(space.copy(z)),)
            if state.r is None or diagonal is not None:
                made, is_sound = space.kernels.recur(*held, count if fused else 1, enough, *source)
            else:
                alpha = space.kernels.next_direction(*held, *source)
                self._z = self._weighed(self._old_v)
                made = space.kernels.advance(*held, alpha, space.dot(self._old_v, self._z).real)
                is_sound = bool(made)
            norms, state.scalars = norms + made, Scalars(*scalars.tolist())
            if len(made) % 2:
                self._old_v, self._v = self._v, self._old_v
            if fused:
                fused.record(len(made) + (not is_sound))
            if not is_sound:
                return norms, False
        return norms, True

    @property
    def minimised(self) -> float:
        """The length of the residual in the inner product of M, which never rises."""
        return abs(self._state.scalars.phi)

    def step(self) -> Array:
        """The step of least residual, for the operator `scale * J`."""
        step = self._state.x + self._state.e
        if self._pairs:
            step += self.rows.combine(1, 1.0 - np.arange(2 * self._pairs - 1) % 2)
        return step

    def _keep_pair(self) -> None:
        """Move the step up to the Galerkin iterate into the rows, unless that iterate hardly exists."""
        state, scalars = self._state, self._state.scalars
        if not abs(scalars.cosine) > self.space.eps_1_4:
            return
        if self._pairs == _PAIRS:
            self._merge_pairs()
        ahead = state.w * (-scalars.zeta * scalars.sine / scalars.cosine)
        state.x += ahead
        self.rows.put(2 * self._pairs + 1, state.x)
        self.rows.put(2 * self._pairs + 2, self._v, scalars.phi / (scalars.cosine * (scalars.beta or 1.0)))
        state.x *= 0.0
        state.x -= ahead
        self._pairs, self._since = self._pairs + 1, 0

    def _merge_pairs(self) -> None:
        """Add the steps two by two, and keep the residuals between the sums."""
        rows = np.eye(_STATE)
        merged = rows[::2].copy()
        merged[1::2] = rows[1::4] + rows[3::4]
        self.rows.mix(0, merged)
        self._pairs, self._stride = _PAIRS // 2, 2 * self._stride

    def factors(self) -> Factors:
        """The pairs, with the last step. No update may follow."""
        if self._since:
            self._keep_pair()
        rows = np.eye(2 * self._pairs + 1)
        u, y = rows[:, 1::2], rows[:, :-1:2] - rows[:, 2::2]
        return Factors(self.rows, 0, u, y, self.scale, self._projected)
