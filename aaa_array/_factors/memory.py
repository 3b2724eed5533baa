"""The default method's memory: orthonormal directions U and their images Y = J U.

The rows of one block hold, in this order:

    s, s_best, r_best    the Galerkin step so far; the least-residual step and its residual
    W                    the `kept` directions that the last compression left
    Z = J W              their images
    V                    the `fresh` directions added since, then the current residual, all orthonormal

U is [W, V]. The images of V are not stored, because J V = Z A + V' T, where V' includes the residual
and T is upper Hessenberg. Each product is split as it arrives, which gives the new columns of A and T:

    J v_j = Z a + V h + beta v_(j+1),    with v_(j+1) orthogonal to W and to V

So an update stores one vector and makes two passes: one for all inner products, which is its one read from
the device, and one to subtract. beta comes from Pythagoras. A second Gram-Schmidt pass is made only when the
length of a vector shows that orthogonality has been lost. A compression is one more pass.
"""

import math
from typing import Any

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.rows import allocate
from .._vectors.space import Space
from . import small
from .lowrank import Factors

STEP, BEST_STEP, BEST_RESIDUAL, FIRST = range(4)

# W^H Z and Z^H Z are carried through compressions by formula, and measured this often lest errors grow.
_MEASURE_EVERY = 4
# A square from Pythagoras is trusted when it exceeds the drift that is tolerated by this factor.
_TRUSTED = 100.0
# One length may show this many times less drift than there is.
_LUCK = 10.0
# J is rescaled when its first product is further than this from unit length, lest squares overflow.
_SAFE_NORM = 1e3
# A memory larger than this carries modes to the next right-hand side by what it used, not by its limit.
_REUSE_BASE = 40
# The share of the memory that a compression keeps. Fewer deflate too little, and more leave too short a
# cycle. Over many right-hand sides more modes have the time to converge.
KEPT_ONCE, KEPT_FOR_MANY = 1 / 4, 1 / 2


def _most_kept(limit: int, share: float) -> int:
    """Beside the slow modes a compression keeps a step, and perhaps the other half of a complex pair."""
    modes = int(share * limit)
    return min(modes + (2 if modes else 1), limit - 1)


def rows_needed(limit: int, share: float = KEPT_ONCE) -> int:
    return FIRST + limit + _most_kept(limit, share) + 1


class Memory:
    """At most `limit` directions, for the operator `scale * J`, whose norm is moderate."""

    def __init__(self, space: Space, limit: int, share: float = KEPT_ONCE) -> None:
        self.space, self.limit, self.share = space, limit, share
        self.rows = allocate(space, rows_needed(limit, share))
        most = _most_kept(limit, share)
        self._hessenberg = np.zeros((limit + 1, limit), space.host_dtype)  # T
        self._coupling = np.zeros((most, limit), space.host_dtype)  # A
        self._overlap = np.zeros((limit + 1, most), space.host_dtype)  # V'^H Z
        self.null = np.zeros(limit + 1, space.host_dtype)  # z, with z^T T = 0 and z_0 = 1
        self.null_square = 1.0  # the least residual of the cycle is rho / |z|
        self._drift_limit = space.sqrt_eps  # semi-orthogonality, as in Simon's Lanczos method
        self._careful = False  # orthogonality has been lost in this cycle, so every vector gets a second pass
        self.clear()

    def clear(self) -> None:
        self.kept = self.fresh = 0
        self.scale = 0.0
        self._measure_kept()

    @property
    def residual_row(self) -> int:
        return FIRST + 2 * self.kept + self.fresh

    @property
    def is_full(self) -> bool:
        return self.kept + self.fresh >= self.limit

    @property
    def hessenberg(self) -> Host:
        return self._hessenberg[: self.fresh + 1, : self.fresh]

    @property
    def coupling(self) -> Host:
        return self._coupling[: self.kept, : self.fresh]

    def _measure_kept(self) -> None:
        k, gram = self.kept, np.zeros((0, 0))
        if k:
            gram = self.rows.gram(FIRST, FIRST + 2 * k, self.rows, FIRST + k, FIRST + 2 * k)
        self._set_kept(gram[:k], gram[k:])
        self._unmeasured = 0

    def _set_kept(self, wz: Host, zz: Host) -> None:
        """Take W^H Z and Z^H Z. If they are not finite, W is dropped."""
        if not (np.isfinite(wz).all() and np.isfinite(zz).all()):
            self.kept, wz, zz = 0, wz[:0, :0], zz[:0, :0]
        self._wz, self._zz = wz, np.ascontiguousarray(zz, self.space.host_dtype)
        lift = small.guarded_inverse(wz, np.sqrt(np.abs(zz.diagonal())), self.space.eps)
        self._lift = np.ascontiguousarray(lift, self.space.host_dtype)

    def refresh(self, product: Map) -> None:
        """Recompute the images of the kept directions, for a new J."""
        self.fresh = 0
        for i in range(FIRST, FIRST + self.kept):
            self.rows.put(i + self.kept, product.apply(self.space.copy(self.rows.get(i))), self.scale)
        self._measure_kept()

    def start_cycle(self, r: Array) -> tuple[Host, float]:
        """Split r = Z a + rho v, with v a unit vector orthogonal to W. Returns a and rho."""
        self.fresh, self._careful, self.null[0], self.null_square = 0, False, 1.0, 1.0
        self._drift = self._drift_limit if self.kept else _LUCK * self.space.eps  # of |v|^2, at most
        self.rows.put(self.residual_row, r)
        a, _, rho = self._orthonormalise(r, 0)
        return a, rho

    def end_cycle(self) -> None:
        """Free the copy of the next direction. No update may follow until a new cycle starts."""
        self._direction: Array = None

    def extend(self, product: Map, count: int, enough: float) -> tuple[list[float], float]:
        """Take the residual as a direction, up to `count` times, or until |z|^2 is `enough`.

        Returns |z|^2 after each, and the last beta. That is 0 if the span is invariant under J, and inf for
        a last product that was not finite, and so was left out.
        """
        if product.fused and self.scale and self.space.fuses:
            self._direction, fused = None, product.fused
            squares, beta = self._extend_compiled(count, enough, fused.source())
            fused.record(len(squares) + (beta == math.inf))
            return squares, beta
        if self._direction is None:
            self._direction = self.space.copy(self.rows.get(self.residual_row))
        w = product.apply(self._direction)
        if not self.scale:
            size = self.space.norm(w)
            is_safe = 1 / _SAFE_NORM < size < _SAFE_NORM or size in (0.0, math.inf)
            self.scale = 1.0 if is_safe else self.space.reciprocal(size)
        if self.rows.fusing:
            self._direction, w = None, self.rows.view(w)  # let go of it first
            self._direction = np.empty(w.shape, w.dtype)
            found = self._extend_compiled(1, enough, (w,))
            self._direction = self.space.own(self._direction)
            return found
        if self.scale != 1.0:
            w = w * self.scale
        self.rows.put(self.residual_row + 1, w)
        j = self.fresh
        a, h, beta = self._orthonormalise(w, j + 1)
        if not math.isfinite(beta):
            return [], math.inf
        self._hessenberg[: j + 1, j], self._hessenberg[j + 1, j], self._coupling[: self.kept, j] = h, beta, a
        if beta:
            self.null[j + 1] = z = self.null[: j + 1].dot(h).item() / -beta
            self.null_square += (z * z.conjugate()).real
        self.fresh += 1
        return [self.null_square], beta

    def _extend_compiled(
        self, count: int, enough: float, source: tuple[Any, ...]
    ) -> tuple[list[float], float]:
        host = self.rows.fusing
        assert host is not None
        squares, beta, self._careful = host.kernels.extend(
            *(self.rows.data[FIRST:], self.kept, self.fresh, count),
            *(self._hessenberg, self._coupling, self._overlap, self._lift, self._zz, self.null),
            *(self._careful, self.scale, self.null_square, self._drift_limit, _TRUSTED * self._drift_limit),
            *(enough, self._direction, host.threads, *source),
        )
        if squares:
            self.fresh, self.null_square = self.fresh + len(squares), squares[-1]
        return squares, beta if math.isfinite(beta) else math.inf

    def _orthonormalise(self, w: Array, j: int) -> tuple[Host, Host, float]:
        """Turn w, stored as V[j], into the unit vector v with w = Z a + V h + beta v.

        The length of v shows whether one Gram-Schmidt pass was enough. To look costs a read, so it is
        put off for as long as the cancellation in each pass cannot have let the drift reach its limit.
        """
        a, h, beta, trusted = self._project(w, j)
        if not 0 < beta < math.inf:
            return a, h, beta
        v = self._direction
        if trusted and not self._careful and self._drift > self._drift_limit:
            drift = abs(self.space.dot(v, v).real - 1)
            self._careful, self._drift = not drift < self._drift_limit, _LUCK * max(drift, self.space.eps)
        if trusted and not self._careful:
            return a, h, beta
        more_a, more_h, length, trusted = self._project(v, j)
        if not trusted and 0 < length < math.inf:  # what is left of w is rounding error inside the span
            length = 0.0
        return a + beta * more_a, h + beta * more_h, beta * length

    def _project(self, w: Array, j: int) -> tuple[Host, Host, float, bool]:
        """One Gram-Schmidt pass. beta comes from Pythagoras; the flag says whether it has enough digits."""
        k = self.kept
        dots = self.rows.dots(FIRST, FIRST + 2 * k + j + 1, w)
        weights = dots[k:]  # becomes (a, h, -1), in place of (Z^H w, V^H w, |w|^2)
        a, h = weights[:k], weights[k:-1]
        size = square = float(dots[-1].real)
        if k:
            overlap, zw = self._overlap[:j, :k], a.copy()
            a[:] = self._lift.dot(dots[:k])  # makes w - Z a orthogonal to W
            h -= overlap.dot(a)
            za = self._zz.dot(a)
            removed = float(np.vdot(a, za).real)
            square += removed - 2 * float(np.vdot(a, zw).real)  # |w - Z a|^2
            size += removed
        square -= float(np.vdot(h, h).real)
        if not 0 < size < math.inf:
            is_zero = size == 0 and not self.space.peak(w)
            return np.zeros(self.kept), np.zeros(j), 0.0 if is_zero else math.inf, False
        beta = math.sqrt(max(square, self.space.eps * size))
        self._drift *= size / beta / beta
        weights[-1] = -1.0
        self._direction = self.rows.fold(FIRST + k, weights * (-1 / beta))
        if k:
            self._overlap[j, :k] = ((zw - za).conj() - h.conj().dot(overlap)) / beta
        return a, h, beta, square > _TRUSTED * self._drift_limit * size

    # Coordinates: a vector in the memory as weights on the rows from FIRST on

    def directions(self) -> Host:
        """U, one direction to a column."""
        k, j = self.kept, self.fresh
        u = np.zeros((2 * k + j + 1, k + j))
        u[:k, :k], u[2 * k : -1, k:] = np.eye(k), np.eye(j)
        return u

    def images(self) -> Host:
        """Y, one image to a column."""
        k, j = self.kept, self.fresh
        y = np.zeros((2 * k + j + 1, k + j), self.space.host_dtype)
        y[k : 2 * k, :k], y[k : 2 * k, k:], y[2 * k :, k:] = np.eye(k), self.coupling, self.hessenberg
        return y

    def projected(self) -> Host:
        """H = U^H J U."""
        k, j = self.kept, self.fresh
        on_z = np.concatenate((self._wz, self._overlap[:j, :k]))
        h = np.concatenate((on_z, on_z @ self.coupling), axis=1)
        h[k:, k:] += self.hessenberg[:j]
        return h

    def factors(self, spectrum: Host | None = None) -> Factors:
        """U and Y. Without fresh directions, the residual's row may be unset."""
        stop = None if self.fresh else -1
        return Factors(self.rows, FIRST, self.directions()[:stop], self.images()[:stop], self.scale, spectrum)

    def _image_gram(self, q: Host) -> Host:
        """(Y q)^H (Y q)."""
        k = self.kept
        on_z, on_v = q[:k] + self.coupling @ q[k:], self.hessenberg @ q[k:]
        cross = on_v.conj().T @ self._overlap[: self.fresh + 1, :k] @ on_z
        return on_z.conj().T @ self._zz @ on_z + cross + cross.conj().T + on_v.conj().T @ on_v

    def compress(self, modes: int, steps: list[Host], extra: Host | None = None) -> None:
        """Keep the span of the `modes` slowest modes of H and of `steps`, which are coefficients of U.

        `extra` gives the three leading rows and the next residual as weights on all rows, so that one
        pass writes everything. Its leading columns may be left out while those rows are unset.
        """
        self.end_cycle()
        h = self.projected()
        q = small.orthonormal([*small.modes(h, modes), *steps], len(h))
        q = q[:, : _most_kept(self.limit, self.share)]
        k, width = q.shape[1], 2 * self.kept + self.fresh + 1
        weights = np.zeros(
            (FIRST + 2 * k + 1, width if extra is None else extra.shape[1]), self.space.host_dtype
        )
        weights[FIRST : FIRST + k, -width:] = (self.directions() @ q).T
        weights[FIRST + k : -1, -width:] = (self.images() @ q).T
        if extra is not None:
            weights[:FIRST], weights[-1] = extra[:FIRST], extra[FIRST]
        self.rows.mix(FIRST + width - weights.shape[1], weights)
        self._unmeasured += 1
        wz, zz = q.conj().T @ h @ q, self._image_gram(q)
        self.kept, self.fresh = k, 0
        if self._careful or self._unmeasured >= _MEASURE_EVERY:
            self._measure_kept()
        else:
            self._set_kept(wz, zz)

    def keep_slow_modes(self) -> None:
        """Prepare for another right-hand side."""
        if self.fresh:
            self.compress(int(self.share * min(self.limit, max(self.kept + self.fresh, _REUSE_BASE))), [])
