"""Linear maps on the vectors of a space."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Array, Host
from .compiled import Fused
from .space import Space


class OwnRows(NamedTuple):
    """This rank's rows of a matrix, or of its adjoint, with what a PETSc Mat has told of it."""

    space: Space
    matrix: Any  # SciPy's CSR, with a column for every unknown
    modes: Host | None = None
    block_size: int = 1
    is_adjoint: bool = False


class Map:
    """A linear map. Its products may overwrite their argument, and the next may overwrite their result."""

    entries: str | None = None  # "dense" or "sparse", if the entries are held
    stored = math.inf  # the entries that a product reads, if it is known to do nothing else
    fused: Fused | None = None
    wrapped: "Map | None" = None  # the map of ours that it only passes vectors on to

    def __init__(self, space: Space) -> None:
        self.space = space

    def apply(self, v: Array) -> Array:
        raise NotImplementedError

    def apply_precisely(self, v: Array) -> Array:
        """The product before it is rounded to the vectors' precision, where the map has a higher one."""
        return self.apply(v)

    def adjoint(self, v: Array) -> Array:
        raise NotImplementedError("this operator has no adjoint: give it an rmatvec")

    def to_host(self) -> Any:
        """The entries as a NumPy array or a SciPy CSR array, when `entries` is set."""
        raise NotImplementedError

    def magnitudes(self) -> "Map":
        """The map with the moduli of these entries, when `entries` is set."""
        raise NotImplementedError

    def to_sparse(self) -> Any:
        """The entries on the device as a `Sparse`, when `entries` is "sparse"."""
        raise NotImplementedError

    def to_matrix(self) -> Any:
        """The entries on the device as a `Matrix`, when `entries` is set. With comm, this rank's block."""
        return (
            self.to_sparse()
            if self.entries == "sparse"
            else self.space.dense_kind(self.space, self.to_dense())
        )

    def own_rows(self) -> OwnRows | None:
        """None unless it is a matrix whose rows are spread over the ranks."""
        return None

    def stand_in(self) -> "Map":
        """The map to build a preconditioner from."""
        return self

    def to_dense(self) -> Array:
        """The entries on the device; from one product a column, if they are not held."""
        space = self.space
        return space.xp.stack([space.copy(self.apply(space.unit(j))) for j in range(space.total)], axis=1)


class Scaling(Map):
    """Multiplication by a number."""

    entries = "sparse"

    def __init__(self, space: Space, factor: complex = 1.0) -> None:
        super().__init__(space)
        self.factor = factor

    def apply(self, v: Array) -> Array:
        return v if self.factor == 1 else v * self.factor

    def adjoint(self, v: Array) -> Array:
        return v if self.factor == 1 else v * self.factor.conjugate()

    def to_host(self) -> Any:
        return self.factor * scipy.sparse.eye_array(self.space.size, format="csr")

    def magnitudes(self) -> Map:
        return Scaling(self.space, abs(self.factor))

    def to_sparse(self) -> Any:
        space, matrix = self.space, self.to_host()
        matrix.data = space.rounded(matrix.data)
        return space.sparse_kind.uploaded(space, matrix)

    def to_dense(self) -> Array:
        space = self.space
        return self.apply(space.xp.eye(space.size, dtype=space.dtype, device=space.device))


class Diagonal(Map):
    def __init__(self, space: Space, diagonal: Array) -> None:
        super().__init__(space)
        self.diagonal, self.stored = diagonal, space.size

    def apply(self, v: Array) -> Array:
        return self.diagonal * v

    def adjoint(self, v: Array) -> Array:
        return self.space.conj(self.diagonal) * v


class Functions(Map):
    """A map given by its products."""

    def __init__(
        self, space: Space, apply: Callable[[Array], Array], adjoint: Callable[[Array], Array] | None
    ) -> None:
        super().__init__(space)
        self._apply, self._adjoint = apply, adjoint

    def apply(self, v: Array) -> Array:
        return self._apply(v)

    def adjoint(self, v: Array) -> Array:
        return self._adjoint(v) if self._adjoint else super().adjoint(v)


class Chain(Map):
    """outer @ inner."""

    def __init__(self, outer: Map, inner: Map) -> None:
        super().__init__(outer.space)
        self.outer, self.inner, self.stored = outer, inner, outer.stored + inner.stored
        if isinstance(outer, Diagonal) and inner.fused and inner.fused.left is None:
            self.fused = inner.fused._replace(left=outer.diagonal)
        elif isinstance(inner, Diagonal) and outer.fused and outer.fused.right is None:
            self.fused = outer.fused._replace(right=inner.diagonal)

    def apply(self, v: Array) -> Array:
        if self.stored < math.inf:  # such maps neither overwrite nor reuse anything
            return self.outer.apply(self.inner.apply(v))
        return self.outer.apply(self.space.copy(self.inner.apply(v)))

    def adjoint(self, v: Array) -> Array:
        return self.inner.adjoint(self.space.copy(self.outer.adjoint(v)))


class Adjoint(Map):
    """The adjoint of a map or, if `conjugated`, its transpose."""

    def __init__(self, inner: Map, conjugated: bool = False) -> None:
        super().__init__(inner.space)
        self.inner, self.entries = inner, None if conjugated else inner.entries
        self.stored = inner.stored
        self._conj = inner.space.conj if conjugated else lambda v: v

    def apply(self, v: Array) -> Array:
        return self._conj(self.inner.adjoint(self._conj(v)))

    def adjoint(self, v: Array) -> Array:
        return self._conj(self.inner.apply(self._conj(v)))

    def to_host(self) -> Any:
        return self.inner.to_host().conj().T

    def magnitudes(self) -> Map:
        return Adjoint(self.inner.magnitudes())

    def own_rows(self) -> OwnRows | None:
        rows = self.inner.own_rows() if self.entries else None
        return rows and rows._replace(is_adjoint=not rows.is_adjoint)

    def to_sparse(self) -> Any:
        return self.inner.to_sparse().hermitian_transpose()

    def to_dense(self) -> Array:
        return self.space.conj(self.inner.to_dense()).T if self.entries else super().to_dense()


def is_identity(linear: Map) -> bool:
    return isinstance(linear, Scaling) and linear.factor == 1


def compose(outer: Map, inner: Map) -> Map:
    if isinstance(outer, Diagonal) and isinstance(inner, Diagonal):
        return Diagonal(outer.space, outer.diagonal * inner.diagonal)
    return inner if is_identity(outer) else outer if is_identity(inner) else Chain(outer, inner)


class IdentityMinus(Map):
    """The Jacobian of x - g(x), from that of g."""

    def __init__(self, inner: Map) -> None:
        super().__init__(inner.space)
        self.inner, self.entries = inner, inner.entries

    def apply(self, v: Array) -> Array:
        return v - self.inner.apply(self.space.copy(v))

    def adjoint(self, v: Array) -> Array:
        return v - self.inner.adjoint(self.space.copy(v))

    def to_host(self) -> Any:
        return Scaling(self.space).to_host() - self.inner.to_host()

    def to_sparse(self) -> Any:
        return Scaling(self.space).to_sparse().minus(self.inner.to_sparse())

    def own_rows(self) -> OwnRows | None:
        if (rows := self.inner.own_rows()) is None:
            return None
        ones = scipy.sparse.eye_array(*rows.matrix.shape, k=self.space.offset, format="csr")
        return rows._replace(matrix=ones - rows.matrix)

    def to_dense(self) -> Array:
        return Scaling(self.space).to_dense() - self.inner.to_dense()


class Deferred(Map):
    """A map that is built at its first use, since most callers never apply the one they are handed."""

    is_transparent = True  # what it builds may take its place

    def __init__(self, space: Space, build: Callable[[], Map]) -> None:
        super().__init__(space)
        self._made: Map | Callable[[], Map] = build
        self._lock = threading.Lock()

    @property
    def built(self) -> Map:
        """It then lets go of the run that it was built from."""
        with self._lock, np.errstate(all="ignore"):  # pickling builds it too
            self._made = self._made if isinstance(self._made, Map) else self._made()
            return self._made

    def apply(self, v: Array) -> Array:
        return self.built.apply(v)

    def adjoint(self, v: Array) -> Array:
        return self.built.adjoint(v)


def split_parts(space: Space, z: Array) -> Array:
    """A complex vector as a real one of twice the length."""
    return space.xp.concat((space.xp.real(z), space.xp.imag(z)))


def join_parts(space: Space, v: Array) -> Array:
    """The inverse of `split_parts`, into the complex `space`."""
    return space.cast(v[: space.size]) + 1j * space.cast(v[space.size :])


class OnParts(Map):
    """A map on complex vectors, seen on their split parts."""

    def __init__(self, real: Space, inner: Map) -> None:
        super().__init__(real)
        self.inner = self.wrapped = inner

    def apply(self, v: Array) -> Array:
        return split_parts(self.space, self.inner.apply(join_parts(self.inner.space, v)))

    def adjoint(self, v: Array) -> Array:
        return split_parts(self.space, self.inner.adjoint(join_parts(self.inner.space, v)))


class OnWhole(Map):
    """A map on split parts, seen on the complex vectors. It is linear over the reals only."""

    def __init__(self, space: Space, inner: Map) -> None:
        super().__init__(space)
        self.inner = self.wrapped = inner

    def apply(self, v: Array) -> Array:
        return join_parts(self.space, self.inner.apply(split_parts(self.space, v)))

    def adjoint(self, v: Array) -> Array:
        return join_parts(self.space, self.inner.adjoint(split_parts(self.space, v)))
