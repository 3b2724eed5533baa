"""Each array library's special cases, one to a file, and the way to the right file for a user's object."""

import functools
import importlib
from typing import Any

import array_api_compat as compat

from ..arrays import Array, Host, library
from ..space import Space

_SPACES = {"numpy": "NumPySpace", "cupy": "CuPySpace", "torch": "TorchSpace", "jax": "JaxSpace"}


@functools.cache
def _load(owner: str) -> type[Space]:
    """A file imports its library, so it is loaded only once that library's arrays have been seen."""
    module = importlib.import_module(f".{owner if owner in _SPACES else 'standard'}", __name__)
    return getattr(module, _SPACES.get(owner, "StandardSpace"))


def _kind(thing: Any) -> type[Space]:
    return _load(library(thing))


def new_space(like: Array, dtype: Any, size: int, comm: Any = None) -> Space:
    return _kind(like)(like, dtype, size, comm)


def as_array(value: Any, name: str) -> Array:
    """A numeric array for `value`, detached from autograd. It may share the user's buffer."""
    return _kind(value).convert(value, name)


def as_number(value: Any, name: str) -> Any:
    """An array with no axes, which a reduction gives on a device, as a number. Others are unchanged."""
    if getattr(value, "shape", None) != () or not compat.is_array_api_obj(value):
        return value
    return to_host(as_array(value, name)).item()


def to_host(array: Array) -> Host:
    return _kind(array).to_host(array)


def is_sparse(thing: Any) -> bool:
    return _kind(thing).is_sparse(thing)


def is_linear_operator(thing: Any) -> bool:
    """Whether it is an instance of its library's own LinearOperator."""
    base = _kind(thing).operator_base()
    return base is not None and isinstance(thing, base)


def vector_like(matrix: Any) -> Array:
    return _kind(matrix).vector_like(matrix)


def working_dtype(array: Array, name: str) -> Any:
    """The array's own floating type, or its library's default one for integers."""
    xp = _kind(array).namespace(array)
    if array.dtype in (xp.float64, xp.float32, xp.complex128, xp.complex64):
        return array.dtype
    if xp.isdtype(array.dtype, ("bool", "integral")):
        return _kind(array).default_float(array)
    raise TypeError(f"{name} has dtype {array.dtype}; use float32, float64, complex64 or complex128")
