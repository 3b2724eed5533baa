"""The solution with a rule for JAX's reverse mode. Outside jit, what `grad` traces still has its value."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._problem.operators import is_operator
from .._vectors.arrays import Array
from .._vectors.space import Function
from .transposed import SECOND_ORDER, Backward
from .wrapping import wrapped

_BATCHED = (
    "The backward pass of aaa_array.implicit is a Python loop, and does not support jit or vmap, on which "
    "jacrev is built. Call the function that jax.vjp returns once for each row."
)

unrecorded = contextlib.nullcontext


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _stripped(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree) if tree is not None else ()
    if not any(map(_is_traced, leaves)):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if _is_traced(leaf) else leaf, tree)


def constant(value: Any) -> Any:
    """Values with no derivative; or a function that gives such, whatever it closes over."""
    if is_operator(value):
        return wrapped(value, lambda function: lambda *args: constant(function(*args)))
    return _stripped(value)


solved_with = constant


def snapshot(matrix: Any) -> Any:
    """Its arrays never change."""
    return matrix


def with_autodiff(function: Callable[..., Any]) -> dict[str, Any]:
    """The solver's own would see only the `constant` function, whose derivative is 0."""

    def at(x: Array, args: tuple[Any, ...]) -> Function:
        return lambda y: as_like(function(y, *args), x).reshape(x.shape)

    return {
        "jac": None,
        "jvp": lambda x, v, *args: jax.jvp(at(x, args), (x,), (v,))[1],
        "vjp": lambda x, v, *args: jax.vjp(at(x, args), x)[1](v.conj())[0].conj(),
    }


def as_like(value: Any, like: Array) -> Array:
    return jnp.asarray(value).astype(like.dtype)


def beside(value: Any, like: Array) -> Array:
    """Host numbers as an array that can be used with `like`. It shares no buffer with them."""
    return jnp.array(value)


def sparse_product(matrix: Any, columns: Array) -> Array:
    return matrix @ columns


def attach(x: Array, residual: Function, backward: Backward) -> Array:
    """JAX's cotangents are the conjugates of torch's."""
    f, pullback = jax.vjp(residual, x)
    if not _is_traced(f):
        return x
    pullback = _stripped(pullback)

    def rule(f: Array) -> tuple[Array, None]:
        if _is_traced(f):
            raise NotImplementedError(SECOND_ORDER)
        return x, None

    def transposed(_: None, g: Array) -> tuple[Array]:
        if _is_traced(g):
            raise NotImplementedError(f"{_BATCHED} {SECOND_ORDER}")
        return (
            -backward(lambda w: pullback(w.conj())[0].conj(), jax.device_put(jnp.conj(g), x.sharding)).conj(),
        )

    solution = jax.custom_vjp(lambda f: x)
    solution.defvjp(rule, transposed)
    return solution(f)
