"""Any form of a linear operator that a user may give, as a map."""

import math
import numbers
import operator as builtin
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._factors.lowrank import LowRank
from .._vectors.arrays import Array, is_complex
from .._vectors.distributed import RowBlock
from .._vectors.libraries import as_number, is_linear_operator, is_sparse
from .._vectors.maps import Chain, Deferred, Map, OnWhole, Scaling
from .._vectors.matrices import Matrix, check_structure, matrix_map
from .._vectors.petsc import from_petsc, is_petsc
from .._vectors.space import Space

Shape = tuple[int, ...]


class Caller:
    """Calls the user's code as it would run outside `Space.working`. It must be made there."""

    def __init__(self, space: Space) -> None:
        self._call = space.for_user(np.errstate(**np.geterr())(builtin.call))

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._call(function, *args)


class UserOperator(Map):
    """A LinearOperator of any library, or a callable. The latter gets its vectors in the shape `grid`."""

    def __init__(
        self, space: Space, operator: Any, name: str, call: Caller, grid: Shape | None = None
    ) -> None:
        super().__init__(space)
        self.operator, self._name, self._call = operator, name, call
        self._matvec = getattr(operator, "matvec", operator)
        self.wrapped = getattr(operator, "_map", None)
        self.grid = None if hasattr(operator, "matvec") else grid

    def _product(self, v: Array) -> Any:
        return self._call(self._matvec, self.space.hand_over(v, self.grid))

    def apply(self, v: Array) -> Array:
        return self.space.adopt(self._product(v), f"the product of {self._name}")

    def apply_precisely(self, v: Array) -> Array:
        name = f"the product of {self._name}"
        value = self.space.receive(self._product(v), name)
        self.space.check_field(value.dtype, name)
        return (
            value
            if value.dtype in (self.space.xp.float64, self.space.xp.complex128)
            else self.space.cast(value)
        )

    def adjoint(self, v: Array) -> Array:
        if not hasattr(self.operator, "rmatvec"):
            return super().adjoint(v)
        value = self._call(self.operator.rmatvec, self.space.hand_over(v))
        return self.space.adopt(value, f"the adjoint product of {self._name}")


class _Solver:
    """Factors with `solve(v, trans)`, such as SuperLU's, as their inverse. They take only their own dtype."""

    def __init__(self, factors: Any, space: Space) -> None:
        self.factors, self.shape, xp = factors, factors.shape, space.xp
        self.dtype = factors.solve(xp.zeros(self.shape[0], dtype=xp.float32)).dtype

    def _solve(self, v: Array, *trans: str) -> Array:
        if is_complex(v.dtype) and not is_complex(self.dtype):
            return self._solve(v.real, *trans) + 1j * self._solve(v.imag, *trans)
        return self.factors.solve(v.astype(self.dtype), *trans)

    def matvec(self, v: Array) -> Array:
        return self._solve(v)

    def rmatvec(self, v: Array) -> Array:
        return self._solve(v, "H")


def from_pydata(value: Any) -> Any:
    """A matrix of the package `sparse` as SciPy's. Anything else is unchanged."""
    return value.to_scipy_sparse() if hasattr(value, "to_scipy_sparse") and value.ndim == 2 else value


def own_map(operator: Any, space: Space) -> Map | None:
    """The map inside a result's operator or a prebuilt preconditioner, if it works on the same vectors."""
    linear = getattr(operator, "_map", None)
    if not isinstance(linear, Map) or type(linear.space) is not type(space):
        return None
    if not (
        linear.stored < math.inf
        or isinstance(linear, Chain | Deferred | OnWhole | Scaling | LowRank | Matrix)
    ):
        return None
    traits = ((s.dtype, s.size, s.device, s.comm) for s in (space, linear.space))
    return linear if builtin.eq(*traits) else None


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") or (callable(value) and not is_sparse(value))


def as_map(value: Any, space: Space, name: str, call: Caller, grid: Shape | None = None) -> Map:
    """A number, a dense or sparse matrix, a LinearOperator or a callable; or with comm, this rank's rows."""
    if isinstance(value, Map):
        return value
    with space.together():
        value = _checked(value, space, name)
    shape = tuple(getattr(value, "shape", ()))
    is_rows = space.any_rank(len(shape) == 2 and shape[0] != shape[1])
    if is_rows and space.any_rank(not _is_rows(value, space)):
        raise ValueError(
            f"{name} has shape {shape}. With comm, either every rank passes its rows or none does."
        )
    if isinstance(value, numbers.Number):
        space.check_field(np.asarray(value).dtype, name)
        return Scaling(space, value)  # type: ignore[arg-type]
    space.check_field(getattr(value, "dtype", None), name)
    if is_rows:
        return RowBlock(space, value, name)
    return UserOperator(space, value, name, call, grid) if is_operator(value) else matrix_map(space, value)


def _checked(value: Any, space: Space, name: str) -> Any:
    value = from_petsc(value) if is_petsc(value) else value
    value = from_pydata(as_number(value, name) if space.total > 1 else value)
    if name == "M" and hasattr(value, "solve") and hasattr(value, "perm_c"):
        value = _Solver(value, space)
    if isinstance(value, int | float | complex | np.number) and not isinstance(value, bool):
        return complex(value) if np.iscomplexobj(value) else complex(value).real
    if is_operator(value):
        if _is_tied_to_a_library(value):
            space.check_library(value, name)
    elif is_sparse(value):
        space.check_library(value, name)
    else:
        value = space.take_in(value, name)
        if (value.ndim != 2 or space.size == 1) and np.prod(tuple(value.shape)) == space.size**2:
            value = space.xp.reshape(value, (space.size, space.size))
    if not _is_rows(value, space):
        _check_shape(getattr(value, "shape", None), space, name)
    check_structure(value, name)
    return value


def _is_rows(value: Any, space: Space) -> bool:
    return scipy.sparse.issparse(value) and value.shape == (space.size, space.total)


def _is_tied_to_a_library(operator: Any) -> bool:
    """SciPy's operators convert to NumPy, unless made for another library with xp=."""
    if isinstance(operator, LinearOperator):
        return "numpy" in getattr(operator, "_xp", np).__name__
    return is_linear_operator(operator)


def _check_shape(shape: Any, space: Space, name: str) -> None:
    if shape is None or tuple(shape) == (space.size, space.size):
        return
    local = (
        f" With comm, a SciPy sparse matrix may also be {space.size} by {space.total}." if space.comm else ""
    )
    raise ValueError(f"{name} has shape {tuple(shape)}, but must be {space.size} by {space.size}.{local}")
