"""The paper's update, B+ = B + u u^H (J - B), and its inverse, held whole or as a limited list.

Both models take u, the unit vector along (J - B) s, and J^H u. With w = (J - B)^H u and q = C^H w,

    B+ = B + u w^H,    C+ = C - (C u) q^H / (1 + q^H u).
"""

import math

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map, compose
from .._vectors.matrices import column_distances, matrix_map
from .._vectors.rows import Rows, allocate, dots_together
from .lowrank import LowRank

# An update that would make B singular is damped until det B+ / det B is this large (Powell's rule).
_DAMPED_DETERMINANT = 0.1


def _damping(qu: complex, eps: float) -> float:
    """The share of the update to take. 1 + q^H u is det B+ / det B."""
    return 1.0 if abs(1 + qu) > math.sqrt(eps) else 1 - _DAMPED_DETERMINANT


class WholeModel:
    """B and C as dense matrices: with memory for n factors, the list folds into them without loss."""

    def __init__(self, start: Map, start_inverse: Map) -> None:
        self.space = start.space
        self.b, self.c = start.to_dense(), start_inverse.to_dense()

    def times(self, s: Array) -> Array:
        return self.space.matmul(self.b, s)

    def adjoint_times(self, v: Array) -> Array:
        space = self.space
        return space.conj(space.matmul(space.conj(v), self.b))

    def solve(self, f: Array) -> Array:
        """C f, refined once, since C drifts from the inverse of B over many updates."""
        s = self.space.matmul(self.c, f)
        return s + self.space.matmul(self.c, f - self.times(s))

    def column_errors(self, jacobian: Map) -> Array:
        """The squared lengths of the columns of J - B."""
        return column_distances(jacobian, matrix_map(self.space, self.b))

    def update(self, u: Array, pulled: Array) -> None:
        space = self.space
        w_row = space.conj(pulled - self.adjoint_times(u))
        q_row = space.matmul(w_row, self.c)
        qu = space.dot(space.conj(q_row), u)
        if not np.isfinite(qu):
            return
        share = _damping(qu, space.eps)
        self.b = self.b + (share * u)[:, None] * w_row[None, :]
        self.c = self.c - (space.matmul(self.c, u) * (share / (1 + share * qu)))[:, None] * q_row[None, :]

    def inverse(self) -> Map:
        return matrix_map(self.space, self.c)


class LimitedModel:
    """B = (I + U Q^H) B0 and, by Woodbury's identity, C = C0 (I - U (I + Q^H U)^-1 Q^H)."""

    def __init__(self, start: Map, start_inverse: Map, limit: int) -> None:
        self.space, self.b0, self.c0, self.limit = start.space, start, start_inverse, limit
        self.u, self.q = allocate(self.space, limit), allocate(self.space, limit)
        self._set_pivot(np.zeros((0, 0)))

    def _set_pivot(self, pivot: Host) -> None:
        """Take I + Q^H U."""
        self._pivot, self.rank = pivot, len(pivot)
        self._factors = LowRank(1.0, self.u, np.eye(self.rank), self.q)  # I + U Q^H

    def times(self, s: Array) -> Array:
        return self._factors.apply(self.b0.apply(self.space.copy(s)))

    def adjoint_times(self, v: Array) -> Array:
        return self.b0.adjoint(self._factors.adjoint(v))

    def solve(self, f: Array) -> Array:
        return self.inverse().apply(f)

    def inverse(self) -> Map:
        return compose(self.c0, LowRank(1.0, self.u, -np.linalg.pinv(self._pivot), self.q))

    def column_errors(self, jacobian: Map) -> Array:
        """With D = J - B0 and W = B0^H Q, column j of J - B is D e_j - U W^H e_j. Expand its square."""
        space = self.space
        errors = space.cast(column_distances(jacobian, self.b0))
        for i in range(self.rank):
            u, w = self.u.get(i), space.copy(self.b0.adjoint(space.copy(self.q.get(i))))
            pulled = self.b0.adjoint(self._factors.adjoint(u) + u) - 2 * jacobian.adjoint(space.copy(u))
            errors = errors + space.conj(w) * pulled
        return space.xp.real(errors) if space.is_complex else errors

    def update(self, u: Array, pulled: Array) -> None:
        k = self.rank
        q = self.c0.adjoint(pulled) - self._factors.adjoint(u)
        self.u.put(k, u)
        self.q.put(k, q)
        column, row = dots_together(k + 1, (self.q, u), (self.u, q))
        row = row.conj()
        if not (np.isfinite(row).all() and (row.any() or self.space.peak(u))):
            return
        pivot = np.eye(k + 1, dtype=self.space.host_dtype)
        pivot[:k, :k], pivot[:k, k] = self._pivot, column[:k]
        share = _damping(row[k] - row[:k] @ np.linalg.pinv(self._pivot) @ pivot[:k, k], self.space.eps)
        pivot[k] += share * row
        if share != 1:
            self.q.put(k, q, share)
        self._set_pivot(pivot)

    def make_room(self) -> None:
        """When full, keep the largest three quarters of the singular triplets of U Q^H."""
        k = self.rank
        if k < self.limit:
            return
        (u_basis, u_root), (q_basis, q_root) = _whitening(self.u, k), _whitening(self.q, k)
        left, values, right = np.linalg.svd(u_root @ q_root.conj().T, full_matrices=False)
        kept = min(3 * k // 4, len(values))
        u_weights, q_weights = u_basis @ left[:, :kept], q_basis @ right[:kept].conj().T * values[:kept]
        if kept:
            self.u.mix(0, u_weights.T)
            self.q.mix(0, q_weights.T)
        self._set_pivot(np.eye(kept) + q_weights.conj().T @ (self._pivot - np.eye(k)) @ u_weights)


def _whitening(rows: Rows, count: int) -> tuple[Host, Host]:
    """Weights that make the rows orthonormal, and the rows' coordinates in that basis."""
    gram = np.nan_to_num(rows.gram(0, count, rows, 0, count), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(gram)
    resolved = values > rows.space.eps * max(values[-1], 0.0)
    lengths, vectors = np.sqrt(values[resolved]), vectors[:, resolved]
    return vectors / lengths, (vectors * lengths).conj().T
