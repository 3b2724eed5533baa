"""The default method's memory: orthonormal directions U and their images Y = J U.

The rows of one block hold, in this order:

    s, s_best, r_best    the Galerkin step so far; the least-residual step and its residual
    W                    the `kept` directions that the last compression left
    Z = J W              their images
    V                    the `fresh` directions added since, then the current residual, all orthonormal

U is [W, V]. The images of V are not stored, because J V = Z A + V' T, where V' includes the residual
and T is upper Hessenberg. So an update stores one vector and makes two passes. docs/method.md derives it.
"""

import math
from collections.abc import Callable

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.rows import allocate
from .._vectors.space import Space
from . import small

Product = Callable[[Array], Array]  # it may overwrite its argument, and may reuse its output buffer

STEP, BEST_STEP, BEST_RESIDUAL, FIRST = range(4)


def slow_mode_count(limit: int) -> int:
    """A quarter of the memory: fewer deflate too little, and more leave too short a cycle."""
    return limit // 4


def _most_kept(limit: int) -> int:
    """Beside the slow modes a compression keeps a step, and perhaps the other half of a complex pair."""
    modes = slow_mode_count(limit)
    return min(modes + (2 if modes else 1), limit - 1)


def rows_needed(limit: int) -> int:
    return FIRST + limit + _most_kept(limit) + 1


class Memory:
    """At most `limit` directions, for the operator `scale * J`, whose norm is near 1."""

    def __init__(self, space: Space, limit: int) -> None:
        self.space, self.limit = space, limit
        self.rows = allocate(space, rows_needed(limit))
        self.short = False  # H is tridiagonal: orthogonalise against the last two directions only
        most = _most_kept(limit)
        self._hessenberg = np.zeros((limit + 1, limit), space.host_dtype)  # T
        self._coupling = np.zeros((most, limit), space.host_dtype)  # A
        self._overlap = np.zeros((limit + 1, most), space.host_dtype)  # V'^H Z
        self._drift_limit = math.sqrt(space.eps)  # semi-orthogonality, as in Simon's Lanczos method
        self.clear()

    def clear(self) -> None:
        self.kept = self.fresh = 0
        self.scale = 0.0
        self.measure_kept()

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

    def measure_kept(self) -> None:
        """Measure W^H Z and Z^H Z. Carrying them by formula would let errors grow from cycle to cycle."""
        k = self.kept
        gram = np.zeros((0, 0))
        if k:
            gram = self.rows.gram(FIRST, FIRST + 2 * k, self.rows, FIRST + k, FIRST + 2 * k)
        if not np.isfinite(gram).all():
            self.kept, gram = 0, np.zeros((0, 0))
        self._wz, self._zz = gram[:k], gram[k:]
        self._lift = small.guarded_inverse(self._wz, np.sqrt(self._zz.diagonal().real), self.space.eps)

    def refresh(self, product: Product) -> None:
        """Recompute the images of the kept directions, for a new J."""
        self.fresh = 0
        for i in range(FIRST, FIRST + self.kept):
            self.rows.put(i + self.kept, product(self.space.copy(self.rows.get(i))), self.scale)
        self.measure_kept()

    def start_cycle(self, r: Array) -> tuple[Host, float]:
        """Split r = Z a + rho v, with v a unit vector orthogonal to W. Returns a and rho."""
        self.fresh, self._careful = 0, False
        self.rows.put(self.residual_row, r)
        a, _, rho = self._orthonormalise(r, 0)
        return a, rho

    def extend(self, product: Product) -> Host | None:
        """Take the residual as a direction. Returns the new column of T, or None if J v is not finite."""
        j = self.fresh
        w = product(self._direction)
        if not self.scale:
            size = self.space.norm(w)
            self.scale = 1.0 if 1e-3 < size < 1e3 or size in (0.0, math.inf) else self.space.reciprocal(size)
        if self.scale != 1.0:
            w = w * self.scale
        self.rows.put(self.residual_row + 1, w)
        a, h, beta = self._orthonormalise(w, j + 1)
        if not math.isfinite(beta):
            return None
        column = self._hessenberg[: j + 2, j]
        column[:-1], column[-1] = h, beta
        self._coupling[: self.kept, j] = a
        self.fresh += 1
        return column

    def _orthonormalise(self, w: Array, j: int) -> tuple[Host, Host, float]:
        """Turn w, stored as V[j], into the unit vector v with w = Z a + V h + beta v.

        The length of v shows whether one Gram-Schmidt pass was enough. Orthogonality fades
        gradually, so every other length is looked at.
        """
        a, h, beta, trusted = self._project(w, j)
        if not 0 < beta < math.inf:
            return a, h, beta
        v = self._direction
        if trusted and not self._careful and j % 2 and not self.short:
            self._careful = not abs(self.space.dot(v, v).real - 1) < self._drift_limit
        if trusted and not self._careful:
            return a, h, beta
        more_a, more_h, length, trusted = self._project(v, j)
        if not trusted and 0 < length < math.inf:  # what is left of w is rounding error inside the span
            length = 0.0
        return a + beta * more_a, h + beta * more_h, beta * length

    def _project(self, w: Array, j: int) -> tuple[Host, Host, float, bool]:
        """One Gram-Schmidt pass. beta comes from Pythagoras; the flag says whether it has enough digits."""
        k, rows = self.kept, self.rows
        row = FIRST + 2 * k + j
        if self.short and j > 2:
            k, start = 0, row - 2
        else:
            start = FIRST
        dots = rows.dots(start, row + 1, w)
        h, a = dots[2 * k : -1], np.zeros(self.kept)
        size = square = dots[-1].real
        if k:
            overlap, zw = self._overlap[:j, :k], dots[k : 2 * k]
            a = self._lift @ dots[:k]  # makes w - Z a orthogonal to W
            h = h - overlap @ a
            za = self._zz @ a
            removed = np.vdot(a, za).real
            square += removed - 2 * np.vdot(a, zw).real  # |w - Z a|^2
            size += removed
        square -= np.vdot(h, h).real
        if not 0 < size < math.inf:
            return a, np.zeros(j), 0.0 if size == 0 and not self.space.peak(w) else math.inf, False
        beta = math.sqrt(max(square, self.space.eps * size))
        weights = np.concatenate((a, h, (-1.0,)) if k else (h, (-1.0,)))
        self._direction = rows.combine(start + k, weights * (-1 / beta))
        rows.put(row, self._direction)
        if k:
            self._overlap[j, :k] = ((zw - za).conj() - h.conj() @ overlap) / beta
        if len(h) < j:
            h = np.concatenate((np.zeros(j - 2), h))
            self._overlap[j] = 0
        return a, h, beta, square > 100 * self._drift_limit * size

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

    def compress(self, modes: int, steps: list[Host], extra: Host | None = None) -> None:
        """Keep the span of the `modes` slowest modes of H and of `steps`, which are coefficients of U.

        `extra` gives the three leading rows and the next residual as weights on all rows, so that one
        pass writes everything. Its leading columns may be left out while those rows are unset.
        """
        q = small.orthonormal([*small.slow_modes(self.projected(), modes), *steps], self.kept + self.fresh)
        q = q[:, : _most_kept(self.limit)]
        k, width = q.shape[1], 2 * self.kept + self.fresh + 1
        weights = np.zeros((FIRST + 2 * k + 1, width if extra is None else extra.shape[1]), self.space.host_dtype)
        weights[FIRST : FIRST + k, -width:] = (self.directions() @ q).T
        weights[FIRST + k : -1, -width:] = (self.images() @ q).T
        if extra is not None:
            weights[:FIRST], weights[-1] = extra[:FIRST], extra[FIRST]
        self.rows.mix(FIRST + width - weights.shape[1], weights)
        self.kept, self.fresh = k, 0
        self.measure_kept()

    def keep_slow_modes(self) -> None:
        """Prepare for another right-hand side. After short recurrences H is too rough to tell the modes."""
        if self.short:
            self.clear()
        elif self.fresh:
            self.compress(slow_mode_count(self.limit), [])
