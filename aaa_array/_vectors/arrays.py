"""Recognise the user's arrays, whatever their library."""

import contextlib
import importlib
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # an array of any Array API library, on its own device
Host: TypeAlias = NDArray[Any]

# The library to which each package's classes belong.
_OWNERS = {
    "numpy": "numpy",
    "scipy": "numpy",
    "cupy": "cupy",
    "cupyx": "cupy",
    "jax": "jax",
    "jaxlib": "jax",
    "torch": "torch",
}
_PLAIN = {bool, int, float, complex, np.float64}


def optional_module(name: str, purpose: str, install: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {name}: pip install {install}") from error


def library(thing: Any) -> str:
    """The library that owns an array, a sparse matrix or an operator. Plain data count as NumPy's."""
    if isinstance(thing, np.ndarray):
        return "numpy"
    if isinstance(thing, list | tuple):
        return library(first_foreign(thing))
    for kind in type(thing).__mro__:
        if owner := _OWNERS.get(kind.__module__.partition(".")[0]):
            return owner
    if hasattr(thing, "__array_namespace__"):
        return str(thing.__array_namespace__().__name__)
    return "numpy"


def first_foreign(items: list[Any] | tuple[Any, ...]) -> Array | None:
    """The first array in nested lists that is not NumPy's."""
    for item in () if set(map(type, items)) <= _PLAIN else items:
        found = first_foreign(item) if isinstance(item, list | tuple) else item
        if library(found) != "numpy":
            return found
    return None


def host_array(value: Any, name: str) -> Host:
    """Plain data as a numeric NumPy array. It may share the user's buffer."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if type(value).__name__ == "Vec" and hasattr(value, "getArray"):  # PETSc's
        return value.getArray(readonly=True).copy()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes | None) for item in array.flat):
        has_complex = any(isinstance(item, np.complexfloating) for item in array.flat)  # float() only warns
        for kind in (float, complex)[has_complex:]:  # SymPy's numbers, fractions and their like
            with contextlib.suppress(TypeError, ValueError):
                return array.astype(kind)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a dense array of numbers, not {type(value).__name__} ({array.dtype})"
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def unmasked(value: Any) -> Any:
    """A function's result, with NaN for masked entries: numpy.ma masks what is outside a domain."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data) if np.ma.is_masked(value) else value
    if isinstance(value, list | tuple) and not set(map(type, value)) <= _PLAIN:
        return [unmasked(item) for item in value]
    return value


def is_complex(dtype: Any) -> bool:
    """Whether a dtype of any library is complex."""
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)
