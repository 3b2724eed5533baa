"""Gradients through a solve, in torch and JAX, by the implicit function theorem.

Each function takes the arguments of its namesake but for `comm`, returns x alone, and raises
`ConvergenceError` if either pass fails. The backward pass solves with the transposed Jacobian at x, until
each equation holds on its own scale, so no iteration is stored. Only first derivatives in reverse mode are
supported, outside jit and vmap. `torch.compile` leaves the solve out of its graph. `x0` and the bounds get no
gradient.

>>> import torch
>>> import aaa_array
>>> p = torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
>>> aaa_array.implicit.root(lambda x: x**3 + x - p, torch.ones_like(p)).backward()
>>> round(1 / p.grad.item(), 6)
13.0
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ._driver.result import Result
from ._entry import linear, nonlinear
from ._entry.boundary import entry_point
from ._entry.options import space_of
from ._entry.pipelines import failure
from ._implicit.transposed import Transposed
from ._problem.operators import is_operator
from ._vectors.arrays import Array, first_foreign, library
from ._vectors.libraries import is_sparse

__all__ = ["fixed_point", "root", "solve"]


@entry_point
def root(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Array:
    """The x of `aaa_array.root`, with its gradient in `args` and in whatever `fun` closes over.

    `fun` must compute its result from x with torch or JAX, and is called once or twice more for that.
    With other libraries, x has no gradient.
    """
    return _nonlinear(nonlinear.root, fun, x0, args, options)


@entry_point
def fixed_point(func: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Array:
    """The x of `aaa_array.fixed_point`, with its gradient as in `implicit.root`."""
    return _nonlinear(nonlinear.fixed_point, func, x0, args, options)


@entry_point
def solve(A: Any, b: Any, x0: Any = None, **options: Any) -> Array:
    """The x of `aaa_array.solve`, with its gradient in `b`, and in `A` or whatever that closes over.

    The gradient in a sparse `A` is sparse, with the same pattern.
    """
    if (like := _differentiable(b, A, x0)) is None:
        try:
            return _checked(linear.solve(_watched(A), b, x0, **options))
        except _Differentiable as found:
            like = found.array
    autodiff = _autodiff_for(like, options)
    A, b, x0 = (_beside(autodiff, value, like) for value in (A, b, x0))
    A = A if is_operator(A) else autodiff.snapshot(A)
    fixed = autodiff.solved_with(A)
    with autodiff.unrecorded():
        result = linear.solve(fixed, *map(autodiff.constant, (b, x0)), **_constant(autodiff, options))
    x = _checked(result)
    n, space = result.inverse_jacobian.shape[0], space_of(x, "x", None)[1]

    def product(x: Array) -> Array:
        columns = x.reshape(n, -1)
        if is_operator(A):
            shape = x.shape if options.get("grid") and not hasattr(A, "matvec") else (n,)
            apply = getattr(A, "matvec", A)
            images = [autodiff.as_like(apply(space.copy(v).reshape(shape)), x) for v in columns.T]
            return space.xp.stack([image.reshape(n) for image in images], axis=1)
        if is_sparse(A):
            return autodiff.sparse_product(A, columns)
        entries = autodiff.as_like(A, x)
        return space.matmul(entries.reshape(n, n), columns) if entries.ndim else entries * columns

    def residual(x: Array) -> Array:
        return autodiff.as_like(product(x), x).reshape(x.shape) - autodiff.as_like(b, x)

    return autodiff.attach(
        x, residual, Transposed(result, options.get("memory"), None if is_operator(A) else fixed)
    )


def _nonlinear(
    entry: Callable[..., Any], function: Any, x0: Any, args: Any, options: dict[str, Any]
) -> Array:
    args = args if isinstance(args, tuple) else (args,)
    if (like := _differentiable(x0, *args)) is None:
        try:
            return _checked(entry(_watched(function), x0, args, **options))
        except _Differentiable as found:
            like = found.array
    autodiff = _autodiff_for(like, options)
    x0 = _beside(autodiff, x0, like)
    if isinstance(options.get("jac"), str) and options["jac"] == "autodiff":
        options = options | autodiff.with_autodiff(function)
    fixed = autodiff.solved_with(function)
    with autodiff.unrecorded():
        result = entry(fixed, *map(autodiff.constant, (x0, args)), **_constant(autodiff, options))
    has_pair = bool(options.get("jac")) and not (callable(options["jac"]) or isinstance(options["jac"], str))

    def residual(x: Array) -> Array:
        value = function(x * 1, *args)  # which it may change
        value = autodiff.as_like(value[0] if has_pair else value, x).reshape(x.shape)
        return x - value if entry is nonlinear.fixed_point else value

    return autodiff.attach(_checked(result), residual, Transposed(result, options.get("memory")))


def _checked(result: Result) -> Array:
    if not result.success:
        raise failure("The solve", result)
    return result.x


def _constant(autodiff: Any, options: dict[str, Any]) -> dict[str, Any]:
    return {name: autodiff.constant(value) for name, value in options.items()}


def _autodiff_for(like: Array, options: dict[str, Any]) -> Any:
    """The module of `_implicit` for the array's library, which it imports."""
    if options.get("comm") is not None:
        raise ValueError("aaa_array.implicit does not support comm: gradients do not cross the ranks")
    return importlib.import_module(f"._implicit.{library(like)}", __package__)


def _differentiable(*values: Any) -> Array | None:
    """The first array of torch or JAX among them."""
    found = (first_foreign(value) if isinstance(value, list | tuple) else value for value in values)
    return next(
        (value for value in found if library(value) in ("torch", "jax") and not is_operator(value)), None
    )


def _beside(autodiff: Any, value: Any, like: Array) -> Any:
    """JAX's own checks of a gradient pass NumPy arrays."""
    is_host = (
        isinstance(value, np.ndarray | np.number | list | tuple | int | float) and library(value) == "numpy"
    )
    return autodiff.beside(value, like) if is_host else value


class _Differentiable(BaseException):
    """A function that was given no such array has returned one, so the solve must start again."""

    def __init__(self, array: Array) -> None:
        self.array = array


def _watched(function: Any) -> Any:
    def call(*args: Any) -> Any:
        if (array := _differentiable(value := function(*args))) is not None:
            raise _Differentiable(array)
        return value

    return call if callable(function) and not hasattr(function, "matvec") else function
