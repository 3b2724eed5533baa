"""The stored form of a Result and of its operator: plain data with a version.

Every pickle names this module and its two `load_` functions, so they keep their names for good. A result is
{"format", "fields"}, with the status by name; format 1 lacks the field `preconditioner`. An operator is
{"format", "size", "dtype", "map"}, where the map is a tree of tagged tuples:

    Tag            Then                      Meaning
    scaling, diagonal, dense                 A number or an array: that matrix
    sparse         (data, indices, indptr)   A CSR matrix
    low rank       alpha, L, K, R            alpha I + L K R^H, a vector to a row. R is None if it is L
    product        outer, inner              One map after the other
    factorised     CSR arrays, options       SciPy's spilu if the options have a drop_tol, or else splu, made
                                             at first use. Format 1 has a level from 0 to 2 for the options
    cycle          levels                    A V-cycle. A level has its smoother, its matrix, and the ways
                                             down and up, as (CSR arrays, shape). The last has only a
                                             smoother, which may be dense
    on whole, on parts                       A map, between complex vectors and their stacked parts
    sealed         bytes, shape              The pickle of the user's M, and its shape with grid=True
    lost                                     An M that could not be pickled
  Format 1 only:
    multigrid      CSR arrays                PyAMG's V-cycle for that matrix, made at first use
    user           an object                 The user's M
  From format 3 on:
    swept cycle    levels, coarsest          A V-cycle with Gauss-Seidel. A level has its triangles, the ways
                                             up and down, and a gain. The coarsest is an inverse, or triangles
    incomplete     triangles, order          ILU(0) of the matrix in that order, which may be None
    blocks         order, F^-1, G, S^-1      The block preconditioner of a saddle point
    schur          d, c, a map K, factors    diag(d) + c 1 1^T - K (the factors' product) K. K may be None

Triangles are the list [L, U^H, left, right, excess] of `_preconditioners/triangles.py`. To change the format,
raise FORMAT, keep reading the older ones, add a sample with `python -m tests.stored_runs write FILE`, and
list it in docs/storage.md.
"""

import copyreg
import dataclasses
import pickle
import warnings
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ._driver.result import Result, Status
from ._entry.export import export, operator_class
from ._factors.lowrank import LowRank
from ._old_files import Missing, accept_older_scipy
from ._preconditioners import format1
from ._preconditioners.chebyshev import ChebyshevCycle, Level
from ._preconditioners.factorised import Factorised
from ._preconditioners.incomplete import Incomplete
from ._preconditioners.multigrid import GaussSeidelCycle, Smoothed
from ._preconditioners.schur import BlockTriangular, SchurInverse
from ._preconditioners.triangles import Triangles
from ._problem.operators import Caller, Shape, UserOperator, own_map
from ._vectors import maps
from ._vectors.arrays import Host
from ._vectors.compiled import packed
from ._vectors.libraries import new_space
from ._vectors.matrices import HostMatrix, Matrix, matrix_map
from ._vectors.rows import Rows, allocate
from ._vectors.space import Space

FORMAT = 3
_LOST = (
    "M cannot be pickled, so the stored inverse_jacobian cannot be applied; the rest of the result is whole"
)
_UNOPENED = "the M in this stored inverse_jacobian does not open, so it cannot be applied"


def __getattr__(name: str) -> Any:
    """Pickle asks for this before it reads an operator's M. A process that stores none leaves SciPy alone."""
    if name != "load_operator":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    accept_older_scipy()
    return _load_operator


def register() -> None:
    copyreg.pickle(Result, _reduce_result)
    copyreg.pickle(operator_class(LinearOperator, False), _reduce_operator)


def _check_version(stored: dict[str, Any]) -> None:
    if stored["format"] > FORMAT:
        raise ValueError(
            f"this was stored in format {stored['format']}; upgrade aaa_array, which reads {FORMAT}"
        )


def _reduce_result(result: Result) -> tuple[Any, ...]:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return load_result, ({"format": FORMAT, "fields": fields | {"status": result.status.name}},)


def load_result(stored: dict[str, Any]) -> Result:
    _check_version(stored)
    return Result(**stored["fields"] | {"status": Status[stored["fields"]["status"]]})


def _reduce_operator(operator: Any) -> tuple[Any, ...]:
    space = operator._map.space
    if space.comm is not None:
        raise TypeError("an operator distributed over comm cannot be pickled; store each rank's result.x")
    stored = {"format": FORMAT, "size": space.size, "dtype": np.dtype(space.dtype).name}
    return _load_operator, (stored | {"map": _describe(operator._map)},)


def _load_operator(stored: dict[str, Any]) -> Any:
    _check_version(stored)
    return export(_rebuild(stored["map"], new_space(np.zeros(0), np.dtype(stored["dtype"]), stored["size"])))


_load_operator.__qualname__ = "load_operator"


def _describe(linear: maps.Map) -> tuple[Any, ...]:
    match linear:
        case _Sealed():
            return "sealed", linear.data, linear.grid
        case maps.Deferred():
            return _describe(linear.built)
        case maps.Scaling():
            return "scaling", linear.factor
        case maps.Diagonal():
            return "diagonal", linear.diagonal
        case maps.Chain():
            return "product", _describe(linear.outer), _describe(linear.inner)
        case maps.OnWhole():
            return "on whole", _describe(linear.inner)
        case maps.OnParts():
            return "on parts", _describe(linear.inner)
        case LowRank():
            span = linear.start, linear.start + len(linear.core)
            right = None if linear.right is linear.left else linear.right.block(*span)
            return "low rank", linear.alpha, linear.left.block(*span), linear.core, right
        case Matrix() if linear.entries == "sparse":
            return "sparse", _csr_arrays(linear.to_host())
        case Matrix() | HostMatrix():
            return "dense", linear.matrix
        case Factorised():
            return "factorised", _csr_arrays(linear.matrix), linear.recipe
        case ChebyshevCycle():
            return "cycle", [[_plain(part.to_host()) for part in level if part] for level in linear.levels]
        case GaussSeidelCycle():
            levels = [
                (_plain(triangles), _plain(up), _plain(down), gain)
                for triangles, up, down, gain in linear.levels
            ]
            return "swept cycle", levels, _plain(linear.coarsest)
        case Incomplete():
            return "incomplete", _plain(linear.triangles), linear.order
        case BlockTriangular():
            coupling = _plain(linear.coupling.to_host())
            return "blocks", linear.order, _describe(linear.first), coupling, _describe(linear.second)
        case SchurInverse():
            factors = [_plain(factor.to_host()) for factor in linear.factors]
            return "schur", linear.scales, linear.constant, linear.cycle and _describe(linear.cycle), factors
        case format1.HostMultigrid():
            return "multigrid", _csr_arrays(linear.matrix)
        case UserOperator() if data := _pickled(linear.operator):
            return "sealed", data, linear.grid
        case UserOperator() | maps.Functions():
            warnings.warn(_LOST, RuntimeWarning, stacklevel=2)
            return ("lost",)
    raise TypeError("inverse(A) cannot be pickled; store A, and call inverse again")


def _rebuild(description: tuple[Any, ...], space: Space) -> maps.Map:
    match description:
        case "scaling", factor:
            return maps.Scaling(space, factor)
        case "diagonal", diagonal:
            return maps.Diagonal(space, diagonal)
        case "product", outer, inner:
            return maps.Chain(_rebuild(outer, space), _rebuild(inner, space))
        case "on whole", inner:
            return maps.OnWhole(space, _rebuild(inner, space.retyped(complex_=False, size=2 * space.size)))
        case "on parts", inner:
            return maps.OnParts(space, _rebuild(inner, space.retyped(complex_=True, size=space.size // 2)))
        case "low rank", alpha, left, core, right:
            rows = _rows(space, left)
            return LowRank(alpha, rows, core, rows if right is None else _rows(space, right))
        case "sparse", arrays:
            return matrix_map(space, _csr(space, arrays))
        case "dense", matrix:
            return Matrix(space, matrix)
        case "factorised", arrays, recipe:
            recipe = format1.RECIPES[recipe] if isinstance(recipe, int) else recipe
            return maps.Deferred(space, lambda: Factorised(space, _csr(space, arrays), recipe))
        case "cycle", levels:
            return ChebyshevCycle(space, [Level(*map(_matrix, level)) for level in levels])
        case "swept cycle", levels, coarsest:
            levels = [Smoothed._make(map(_matrix, level)) for level in levels]
            return GaussSeidelCycle(space, levels, _matrix(coarsest))
        case "incomplete", triangles, order:
            return Incomplete(space, _matrix(triangles), order)
        case "blocks", order, first, coupling, second:
            first, second = (
                _rebuild(part, space.resized(n)) for part, n in zip((first, second), coupling[1])
            )
            return BlockTriangular(space, order, first, _matrix(coupling), second)
        case "schur", scales, constant, cycle, factors:
            return SchurInverse(
                space, scales, constant, cycle and _rebuild(cycle, space), [*map(_matrix, factors)]
            )
        case "multigrid", arrays:
            return format1.HostMultigrid(space, _csr(space, arrays))
        case "sealed", data, grid:
            return _Sealed(space, data, grid)
        case "user", operator if not (operator is Missing or isinstance(operator, Missing)):
            return own_map(operator, space) or UserOperator(space, operator, "M", Caller(space))
    return maps.Functions(space, _refuse, _refuse)


def _refuse(v: Host) -> NoReturn:
    raise ValueError(_UNOPENED)


def _pickled(thing: Any) -> bytes | None:
    try:
        return pickle.dumps(thing, protocol=5)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


class _Sealed(maps.Deferred):
    """The user's M as a pickle of its own, opened at its first use. Nothing in it can stop a load."""

    is_transparent = False

    def __init__(self, space: Space, data: bytes, grid: Shape | None) -> None:
        self.data, self.grid, call = data, grid, Caller(space)

        def build() -> maps.Map:
            try:
                return UserOperator(space, pickle.loads(data), "M", call, grid)
            except Exception as error:
                raise ValueError(f"{_UNOPENED}: {error!r}") from error

        super().__init__(space, build)


def _csr_arrays(matrix: Any) -> tuple[Host, Host, Host]:
    return matrix.data, matrix.indices, matrix.indptr


def _plain(matrix: Any) -> Any:
    """A sparse matrix as a tuple, and triangles as a list. Anything else is plain already."""
    if isinstance(matrix, Triangles):
        return [*map(_plain, matrix)]
    return (_csr_arrays(matrix), matrix.shape) if scipy.sparse.issparse(matrix) else matrix


def _matrix(plain: Any) -> Any:
    if isinstance(plain, list):
        return Triangles._make(map(_matrix, plain))
    return scipy.sparse.csr_array(*plain) if isinstance(plain, tuple) else plain


def _csr(space: Space, arrays: tuple[Host, Host, Host]) -> Any:
    return scipy.sparse.csr_array(arrays, shape=(space.size, space.size))


def _rows(space: Space, block: Host) -> Rows:
    rows = allocate(space, 0)
    rows.data, rows.count = packed(block, space.dtype), len(block)
    return rows
