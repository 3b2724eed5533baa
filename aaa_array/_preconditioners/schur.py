"""A block triangular preconditioner for a saddle point. With its constraints last, the matrix is

    [F  G]
    [B  C]    and M is the inverse of    [F  G]
                                         [0  S],    where S = C - B F^-1 G.

Cycles and products stand for F^-1 and S^-1. With Q the diagonal of F, S_Q = C - B Q^-1 G is sparse, and:

    F is like                   F^-1        S^-1
    a mass matrix               smoothing   S_Q^-1, by multigrid
    a Laplacian                 multigrid   D^-1, for the diagonal D of C - 2 B Q^-1 G
    that plus lower terms N     multigrid   D^-1 - S_Q^-1 B Q^-1 N Q^-1 G S_Q^-1

N is the skew part of F, for convection, and its row sums, for a time step or drag. The last form takes the
least-squares commutator of Elman and others for N alone, since on the Laplacian it fails for quadratic
elements. With no convection it is the preconditioner of Cahouet and Chabard.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.matrices import uploaded
from .._vectors.space import Function, Space
from . import chebyshev, csr
from .multigrid import multigrid, prefers_classical, relaxation

if TYPE_CHECKING:
    from .entries import Entries

# F is like a mass matrix if this many Jacobi steps leave less than this share of a constant vector.
_STEPS, _LEFT = 6, 0.3
# The multiplications and the entries of S_Q, as multiples of A's entries.
_MOST_WORK, _MOST_ENTRIES = 50, 5
# The diagonal of B F^-1 G over that of B Q^-1 G, for a Laplacian: 1 on a staggered grid, more with elements.
_REACH = 2.0
# A row sum below this share of the diagonal is a rounding error.
_ROUNDING = 1e-6
# The row sums are no reaction, as with bubble functions, if S^-1 S then lengthens a smooth vector so much.
_OVERSHOOT = 10.0


class BlockTriangular(Map):
    """`first` stands for F^-1 and `second` for S^-1. `order` puts the constraints last, unless it is None."""

    def __init__(self, space: Space, order: Host | None, first: Map, coupling: Any, second: Map) -> None:
        super().__init__(space)
        self.order, self.first, self.coupling, self.second = order, first, uploaded(space, coupling), second
        self.stored = first.stored + self.coupling.stored + second.stored
        self._places = None if order is None else (space.own(order.copy()), space.own(np.argsort(order)))

    def _split(self, v: Array) -> tuple[Array, Array]:
        v = v if self._places is None else self.space.xp.take(v, self._places[0])
        return v[: self.first.space.size], v[self.first.space.size :]

    def _joined(self, u: Array, p: Array) -> Array:
        v = self.space.xp.concat((u, p))
        return v if self._places is None else self.space.xp.take(v, self._places[1])

    def apply(self, v: Array) -> Array:
        u, p = self._split(v)
        p = self.second.apply(p)
        return self._joined(self.first.apply(u - self.coupling.apply(p)), p)

    def adjoint(self, v: Array) -> Array:
        u, p = self._split(v)
        u = self.first.adjoint(u)
        return self._joined(u, self.second.adjoint(p - self.coupling.adjoint(u)))


class SchurInverse(Map):
    """diag(scales) + constant 1 1^T; less cycle (the product of the factors) cycle, if there is a cycle."""

    def __init__(
        self,
        space: Space,
        scales: Host,
        constant: complex,
        cycle: Map | None = None,
        factors: Sequence[Any] = (),
    ) -> None:
        super().__init__(space)
        self.scales, self.constant, self.cycle = space.upload(scales), constant, cycle
        self.factors = [uploaded(space, factor) for factor in factors]
        self._parts = [cycle, *self.factors, cycle] if cycle else []
        self.stored = space.size + sum(part.stored for part in self._parts)

    def _product(self, v: Array, scales: Array, constant: complex, parts: Sequence[Function]) -> Array:
        image = scales * v + constant * self.space.xp.sum(v)
        return image - functools.reduce(lambda w, part: part(w), parts, v) if parts else image

    def apply(self, v: Array) -> Array:
        return self._product(v, self.scales, self.constant, [part.apply for part in reversed(self._parts)])

    def adjoint(self, v: Array) -> Array:
        scales, parts = self.space.conj(self.scales), [part.adjoint for part in self._parts]
        return self._product(v, scales, self.constant.conjugate(), parts)


def is_like_mass(times: Function, is_free: Host, sizes: Host, norm: Callable[[Host], Any]) -> bool:
    """Whether a matrix, with rows of those sizes, is about as well conditioned as its diagonal."""
    v = start = is_free.astype(float)
    for _ in range(_STEPS):
        v = v - times(v) / sizes
    return bool(norm(v) <= _LEFT * norm(start))


def _reciprocals(values: Host) -> Host:
    return 1 / np.where(values == 0, np.abs(values).max() or 1.0, values)


class _Blocks:
    def __init__(self, entries: "Entries", constraints: Host) -> None:
        self.entries, matrix = entries, entries.whole.matrix
        self.free, self.bound = free, bound = np.flatnonzero(~constraints), np.flatnonzero(constraints)
        self.is_ordered = bound[0] == len(free)
        one, two = (slice(len(free)), slice(len(free), None)) if self.is_ordered else (free, bound)
        upper, lower = matrix[one], matrix[two]
        self.f, self.g, self.b, self.c = (
            csr.Square(upper[:, one]),
            upper[:, two],
            lower[:, one],
            lower[:, two],
        )
        self.on_f, self.on_s = entries.space.resized(len(free)), entries.space.resized(len(bound))
        self.scales = _reciprocals(self.f.diagonal)
        self.scaled_g = csr.scaled_rows(self.g, self.scales)

    def cycle_of_f(self) -> Map:
        modes = None if self.entries.modes is None else self.entries.modes[self.free]
        return multigrid(self.on_f, self.f, False, modes, self.entries.block_size)

    def cycle_of_s(self, is_second: bool = False) -> Map:
        entries = self.entries.whole.matrix.nnz
        s = csr.Square(
            self.c - csr.Budget(_MOST_WORK * entries, _MOST_ENTRIES * entries).product(self.b, self.scaled_g)
        )
        return multigrid(self.on_s, s, prefers_classical(s) != is_second)

    def reactions(self) -> Host:
        sums = csr.row_sums(self.f.matrix)
        return sums * (np.abs(sums * self.scales) > _ROUNDING)

    def has_lower_terms(self) -> bool:
        """Rows beside a wall have a sum too, but they are the fewer."""
        sums = self.reactions()[self.f.is_free]
        return not self.f.is_hermitian_where_free or bool(2 * np.count_nonzero(sums) > len(sums))

    def _lower_terms(self) -> list[list[Any]]:
        """The factors of B Q^-1 N Q^-1 G: with the row sums, and without them."""
        f, sums = self.f, scipy.sparse.diags_array(self.reactions(), format="csr")
        is_used = f.row_moduli > np.abs(f.diagonal)  # a fixed unknown's column may have been left in B
        is_used |= csr.row_moduli(self.g) > 0
        left = csr.refilled(self.b, self.b.data * (self.scales * is_used)[self.b.indices])
        if f.is_hermitian_where_free:
            return [[left, sums, self.scaled_g]]
        skew = (f.matrix - f.matrix.T) / 2
        return [[left, middle, self.scaled_g] for middle in (skew + sums, skew)]

    def schur_inverse(self, first: Map, has_lower_terms: bool) -> Map:
        space, xp = self.on_s, self.on_s.xp
        g, b, c = (uploaded(space, block) for block in (self.g, self.b, self.c))

        def times_s(p: Array) -> Array:
            return c.apply(p) - b.apply(first.apply(g.apply(p)))

        diagonal = self.c.diagonal() - _REACH * csr.row_sums(self.b.multiply(self.scaled_g.T))
        # In an enclosed flow, only a pinned pressure holds the constant one. That would be a long plateau.
        energy = space.reduce(xp.sum(times_s(space.zeros() + 1))).item()
        least = space.sqrt_eps * np.abs(diagonal).mean()
        plain = space, _reciprocals(diagonal), 1 / energy if abs(energy) > least else 0.0
        if has_lower_terms:
            cycle = self.cycle_of_s()
            p = cycle.apply(space.random(np.random.default_rng(0)))
            p = p - xp.mean(p)
            for factors in self._lower_terms():
                image = (made := SchurInverse(*plain, cycle, factors)).apply(times_s(p))
                if space.norm(image - xp.mean(image)) < _OVERSHOOT * space.norm(p):
                    return made
        return SchurInverse(*plain)


def schur(entries: "Entries", is_second: bool) -> Map | None:
    """The form that F suggests, or with `is_second` the next most likely. None if S_Q would be too dense."""
    if entries.constraints is None:  # all of A is F
        return multigrid(entries.space, entries.whole, is_second, entries.modes, entries.block_size)
    blocks = _Blocks(entries, entries.constraints)
    try:
        if is_like_mass(blocks.f.matrix.dot, blocks.f.is_free, chebyshev.row_sizes(blocks.f), np.linalg.norm):
            first, second = relaxation(blocks.on_f, blocks.f), blocks.cycle_of_s(is_second)
        else:
            first = blocks.cycle_of_f()
            second = blocks.schur_inverse(first, blocks.has_lower_terms() != is_second)
    except csr.OverBudget:
        return None
    order = None if blocks.is_ordered else np.concatenate((blocks.free, blocks.bound))
    return BlockTriangular(entries.space, order, first, blocks.g, second)
