"""The paper's update, B+ = B + u u^H (J - B), and its inverse, held whole or as a limited list.

Both models take u, the unit vector along (J - B) s, and J^H u. With w = (J - B)^H u and q = C^H w,

    B+ = B + u w^H,    C+ = C - (C u) q^H / (1 + q^H u).
"""

import math

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map, compose
from .._vectors.matrices import Matrix
from .._vectors.rows import Rows, allocate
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
        return self.b @ s

    def adjoint_times(self, v: Array) -> Array:
        return self.space.conj(self.space.conj(v) @ self.b)

    def solve(self, f: Array) -> Array:
        """C f, refined once, since C drifts from the inverse of B over many updates."""
        s = self.c @ f
        return s + self.c @ (f - self.b @ s)

    def column_errors(self, jacobian: Map) -> Array:
        """The squared lengths of the columns of J - B."""
        xp = self.space.xp
        return xp.sum(xp.abs(jacobian.to_dense() - self.b) ** 2, axis=0)

    def update(self, u: Array, pulled: Array) -> None:
        space = self.space
        w_row = space.conj(pulled) - space.conj(u) @ self.b
        q_row = w_row @ self.c
        qu = space.dot(space.conj(q_row), u)
        if not np.isfinite(qu):
            return
        share = _damping(qu, space.eps)
        self.b = self.b + (share * u)[:, None] * w_row[None, :]
        self.c = self.c - ((self.c @ u) * (share / (1 + share * qu)))[:, None] * q_row[None, :]

    def inverse(self) -> Map:
        return Matrix(self.space, self.c)


class LimitedModel:
    """B = (I + U Q^H) B0 and, by Woodbury's identity, C = C0 (I - U (I + Q^H U)^-1 Q^H)."""

    def __init__(self, start: Map, start_inverse: Map, limit: int) -> None:
        self.space, self.b0, self.c0, self.limit = start.space, start, start_inverse, limit
        self.u, self.q = allocate(self.space, limit), allocate(self.space, limit)
        self._pivot: Host = np.zeros((0, 0))  # I + Q^H U

    @property
    def rank(self) -> int:
        return len(self._pivot)

    def _plus_factors(self, left: Rows, right: Rows, v: Array) -> Array:
        return v + left.combine(0, right.dots(0, self.rank, v)) if self.rank else self.space.copy(v)

    def times(self, s: Array) -> Array:
        return self._plus_factors(self.u, self.q, self.b0.apply(self.space.copy(s)))

    def adjoint_times(self, v: Array) -> Array:
        return self.b0.adjoint(self._plus_factors(self.q, self.u, v))

    def solve(self, f: Array) -> Array:
        return self.inverse().apply(f)

    def inverse(self) -> Map:
        return compose(self.c0, LowRank(1.0, self.u, -np.linalg.pinv(self._pivot), self.q))

    def column_errors(self, jacobian: Map) -> Array:
        """With D = J - B0 and W = B0^H Q, column j of J - B is D e_j - U W^H e_j. Expand its square."""
        space, xp, k = self.space, self.space.xp, self.rank
        squares = abs(scipy.sparse.csr_array(jacobian.to_host() - self.b0.to_host())).power(2).sum(axis=0)
        errors = space.upload(np.asarray(squares).ravel())
        gram = self.u.gram(0, k, self.u, 0, k) if k else None
        for i in range(k):
            assert gram is not None
            w = space.copy(self.b0.adjoint(space.copy(self.q.get(i))))
            mixed = self.q.combine(0, gram[:, i]) + 2 * self.u.get(i)
            pulled = self.b0.adjoint(mixed) - 2 * jacobian.adjoint(space.copy(self.u.get(i)))
            errors = errors + space.conj(w) * pulled
        return xp.real(errors) if space.is_complex else errors

    def update(self, u: Array, pulled: Array) -> None:
        k = self.rank
        q = self.c0.adjoint(pulled) - self._plus_factors(self.q, self.u, u)
        self.u.put(k, u)
        pivot = np.eye(k + 1, dtype=self.space.host_dtype)
        pivot[:k, :k] = self._pivot
        if k:
            pivot[:k, k] = self.q.dots(0, k, u)
        row = self.u.dots(0, k + 1, q).conj()
        if not np.isfinite(row).all():
            return
        share = _damping(row[k] - row[:k] @ np.linalg.pinv(self._pivot) @ pivot[:k, k], self.space.eps)
        pivot[k] += share * row
        self.q.put(k, q, share)
        self._pivot = pivot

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
        self._pivot = np.eye(kept) + q_weights.conj().T @ (self._pivot - np.eye(k)) @ u_weights


def _whitening(rows: Rows, count: int) -> tuple[Host, Host]:
    """Weights that make the rows orthonormal, and the rows' coordinates in that basis."""
    gram = np.nan_to_num(rows.gram(0, count, rows, 0, count), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(gram)
    resolved = values > rows.space.eps * max(values[-1], 0.0)
    lengths, vectors = np.sqrt(values[resolved]), vectors[:, resolved]
    return vectors / lengths, (vectors * lengths).conj().T
