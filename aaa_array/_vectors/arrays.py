"""Recognise the user's arrays, whatever their library, and move small ones to the host."""

import importlib
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # an array of any Array API library, on its own device
Host: TypeAlias = NDArray[Any]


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
    for kind in type(thing).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in ("cupy", "cupyx"):
            return "cupy"
        if package in ("jax", "jaxlib"):
            return "jax"
        if package == "torch":
            return "torch"
        if package in ("numpy", "scipy"):
            return "numpy"
    if hasattr(thing, "__array_namespace__"):
        return str(thing.__array_namespace__().__name__)
    return "numpy"


def namespace(array: Array) -> Any:
    """NumPy 2 follows the standard itself, and is quicker without the compatibility layer."""
    return np if isinstance(array, np.ndarray) else compat.array_namespace(array)


def as_array(value: Any, name: str) -> Array:
    """A numeric array for `value`, detached from autograd. It may share the user's buffer."""
    owner = library(value)
    if owner != "numpy":
        if not compat.is_array_api_obj(value) or getattr(value, "is_sparse", False):
            raise TypeError(f"{name} must be a dense array, not {type(value).__name__}")
        return value.detach() if owner == "torch" else value
    if isinstance(value, list | tuple) and value and library(value[0]) != "numpy":
        return namespace(value[0]).stack([as_array(item, name) for item in value])
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a dense array of numbers, not {type(value).__name__} ({array.dtype})"
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_complex(dtype: Any) -> bool:
    """Whether a dtype of any library is complex."""
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def working_dtype(array: Array, name: str) -> Any:
    """The array's own floating type, or its library's default one for integers."""
    xp = namespace(array)
    if array.dtype in (xp.float64, xp.float32, xp.complex128, xp.complex64):
        return array.dtype
    if xp.isdtype(array.dtype, ("bool", "integral")):
        return xp.asarray(0.0, device=compat.device(array)).dtype
    raise TypeError(f"{name} has dtype {array.dtype}; use float32, float64, complex64 or complex128")


def to_host(array: Array) -> Host:
    """One transfer from the device. The result may be read-only, or share the array's buffer."""
    owner = library(array)
    if owner in ("numpy", "jax"):
        return np.asarray(array)
    if owner == "cupy":
        return array.get()
    if owner == "torch":
        return array.numpy(force=True)
    return np.from_dlpack(array, device="cpu")
