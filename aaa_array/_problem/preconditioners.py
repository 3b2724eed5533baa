"""M, as given by the user or built by name from the entries of J."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._vectors.arrays import Array, Host, optional_module
from .._vectors.maps import Diagonal, Map, Scaling
from .._vectors.matrices import diagonal_of, matrix_map
from .._vectors.space import Space

NAMES = ("jacobi", "ilu", "lu", "amg")

# (drop_tol, fill_factor) for "ilu": SciPy's default, then less dropping. Past the last, a complete LU.
_ILU_LEVELS = ((1e-4, 10), (1e-8, 30))
# The relative shift that makes a singular matrix fit for LU.
_SINGULAR_SHIFT = 1e-8
# PyAMG inverts its coarsest matrix densely. If coarsening stopped above this size, sweeps stand in.
_DENSE_COARSEST = 500
# A preconditioner is stale once it needs this many times the updates, per digit, that it did when new.
_STALE_RATIO = 2.0


def _equilibrated(matrix: Any) -> tuple[Any, Host, Host]:
    """R A C with rows, then columns, scaled to a largest entry of 1; and the diagonals of R and C."""
    scales = []
    for axis in (1, 0):
        peaks = abs(matrix).max(axis=axis).toarray().ravel()
        scales.append(1 / np.where(peaks > np.finfo(float).tiny, peaks, 1.0))
        scaling = scipy.sparse.diags_array(scales[-1])
        matrix = scaling @ matrix if axis else matrix @ scaling
    return scipy.sparse.csc_array(matrix), scales[0], scales[1]


class Factorised(Map):
    """The inverse of a host matrix by SuperLU: incomplete at a `level` of "ilu", complete past them.

    Vectors visit the host. cupyx could solve on the device, but repeats its analysis at every call.
    """

    def __init__(self, space: Space, matrix: Any, level: int) -> None:
        super().__init__(space)
        self.matrix, self.level = matrix, level
        scaled, self._rows, self._columns = _equilibrated(matrix)
        if level < len(_ILU_LEVELS):
            drop, fill = _ILU_LEVELS[level]
            self._factors = scipy.sparse.linalg.spilu(scaled, drop_tol=drop, fill_factor=fill)
        else:
            self._factors = scipy.sparse.linalg.splu(scaled)

    def apply(self, v: Array) -> Array:
        return self.space.upload(self._columns * self._factors.solve(self._rows * self.space.to_host(v)))

    def adjoint(self, v: Array) -> Array:
        return self.space.upload(self._rows * self._factors.solve(self._columns * self.space.to_host(v), "H"))


class Multigrid(Map):
    """One V-cycle of PyAMG's classical multigrid; smoothed aggregation for complex matrices."""

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space)
        self.matrix = matrix
        self._cycle = self._build(matrix)
        self._adjoint_cycle: Any = None
        # A zero on the diagonal is divided by.
        self.is_finite = bool(np.isfinite(self._cycle @ np.ones(space.size, space.host_dtype)).all())

    @staticmethod
    def _build(matrix: Any) -> Any:
        pyamg = optional_module("pyamg", 'M="amg"', "pyamg")
        indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        matrix = scipy.sparse.csr_array((matrix.data.copy(), *indices), matrix.shape)
        if np.iscomplexobj(matrix):
            # The default weighting estimates a spectral radius with NumPy's global random state.
            hierarchy = pyamg.smoothed_aggregation_solver(matrix, smooth=("jacobi", {"weighting": "local"}))
        else:  # the default interpolation prints to the terminal when the matrix does not suit it
            hierarchy = pyamg.ruge_stuben_solver(matrix, interpolation="direct")
        coarsest = hierarchy.levels[-1].A
        if coarsest.shape[0] > _DENSE_COARSEST or not np.isfinite(coarsest.data).all():
            hierarchy.coarse_solver = pyamg.coarse_grid_solver("gauss_seidel")
        return hierarchy.aspreconditioner()

    def apply(self, v: Array) -> Array:
        return self.space.upload(self._cycle @ self.space.to_host(v).astype(self.space.host_dtype))

    def adjoint(self, v: Array) -> Array:
        """The cycle of A^H: the adjoint itself when A is Hermitian, and near it otherwise."""
        if self._adjoint_cycle is None:
            self._adjoint_cycle = self._build(self.matrix.conj().T.tocsr())
        return self.space.upload(self._adjoint_cycle @ self.space.to_host(v).astype(self.space.host_dtype))


def _host_csr(linear: Map) -> Any:
    return scipy.sparse.csr_array(linear.to_host(), dtype=linear.space.host_dtype)


def inverted(linear: Map) -> Map | None:
    """The exact inverse of a matrix, or None if it is singular."""
    space = linear.space
    if isinstance(linear, Scaling):
        return Scaling(space, 1 / linear.factor) if 0 < abs(linear.factor) < np.inf else None
    if linear.entries == "sparse":
        return _factorised(space, _host_csr(linear), len(_ILU_LEVELS))
    inverse = space.inverse(linear.to_dense())
    return None if inverse is None else matrix_map(space, inverse)


def _is_structurally_singular(matrix: Any) -> bool:
    """SuperLU prints errors of BLAS on some such matrices, before it gives up."""
    if matrix.diagonal().all():
        return False
    pattern = scipy.sparse.csr_array(matrix != 0)
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    return bool(scipy.sparse.csgraph.structural_rank(pattern) < matrix.shape[0])


def _factorised(space: Space, matrix: Any, level: int) -> Map | None:
    """The first factorisation from `level` on that exists."""
    if np.isfinite(matrix.data).all() and not _is_structurally_singular(matrix):
        for attempt in range(level, len(_ILU_LEVELS) + 1):
            try:
                return Factorised(space, matrix, attempt)
            except RuntimeError as error:
                if "alloc" in str(error).lower() or "memory" in str(error).lower():
                    raise MemoryError(f"SuperLU ran out of memory: {error}") from error
    return None


def _build(name: str, jacobian: Map, level: int) -> Map:
    space = jacobian.space
    if not jacobian.entries:
        raise TypeError(f'M="{name}" needs A, or the result of jac, as a dense or sparse matrix')
    if name == "lu" and (exact := inverted(jacobian)):
        return exact
    if name == "jacobi":
        reciprocals = 1 / diagonal_of(jacobian)
        is_sound = space.xp.isfinite(reciprocals) & (reciprocals != 0)
        return Diagonal(space, space.xp.where(is_sound, reciprocals, space.xp.ones_like(reciprocals)))
    matrix = _host_csr(jacobian)
    if not np.isfinite(matrix.data).all():
        return Scaling(space)
    if name == "amg":
        cycle = Multigrid(space, matrix)
        return cycle if cycle.is_finite else Scaling(space)
    if name == "ilu" and (factors := _factorised(space, matrix, level)):
        return factors
    shift = scipy.sparse.diags_array(_SINGULAR_SHIFT / _equilibrated(matrix)[1])
    return _factorised(space, (matrix + shift).tocsr(), len(_ILU_LEVELS)) or Scaling(space)


class Preconditioner:
    """The current M, and when it was asked for by name, the means to rebuild it."""

    def __init__(self, current: Map, name: str | None = None, start_model: Map | None = None) -> None:
        self.current, self.name = current, name
        self.start_model = start_model  # B0, when M is its inverse
        self.is_stale = name is not None
        self._level = 0
        self._first_cost: float | None = None

    def refresh(self, jacobian: Map) -> bool:
        """Rebuild from J if stale. Returns whether M changed."""
        if not self.is_stale or self.name is None:
            return False
        self.current = _build(self.name, jacobian, self._level)
        self._level = getattr(self.current, "level", len(_ILU_LEVELS))
        self.is_stale, self._first_cost = False, None
        return True

    def report(self, updates: int, reduction: float) -> None:
        """Note that `updates` cut a linear residual by the factor `reduction`."""
        digits = -np.log10(min(max(reduction, 1e-16), 0.99))
        cost = max(updates / digits, 2.0)  # below two updates a digit, no rebuild pays
        self._first_cost = self._first_cost or cost
        self.is_stale = self.name is not None and cost > _STALE_RATIO * self._first_cost

    @property
    def can_strengthen(self) -> bool:
        return self.name == "ilu" and self._level < len(_ILU_LEVELS)

    def strengthen(self) -> None:
        """Drop less at the next refresh."""
        self._level += 1
        self.is_stale = True
