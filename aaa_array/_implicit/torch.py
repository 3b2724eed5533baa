"""The solution as a node of torch's graph."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch.nn.utils import parametrize

from .._entry.boundary import entry_point
from .._vectors.arrays import Array
from .._vectors.space import Function
from .transposed import SECOND_ORDER, Backward
from .wrapping import wrapped

_FORWARD_MODE = (
    "aaa_array.implicit does not support forward-mode derivatives. Use backward() or autograd.grad."
)
_VECTORISED = "aaa_array.implicit does not support vectorize=True or is_grads_batched=True, which use vmap."
# `backward` raises where a leaf in one of these layouts is to get its `grad`.
_NOT_ACCUMULATED = torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc

unrecorded = torch.no_grad


def constant(value: Any) -> Any:
    """Under `unrecorded` everything is."""
    return value


def solved_with(value: Any) -> Any:
    """The function or operator as the solve is to call it. It must be made outside `unrecorded`.

    What a function caches must have its graph. So its first call is recorded, and under
    `parametrize.cached()`, where any call may meet a new layer, all are.
    """
    may_record = torch.is_grad_enabled()

    def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
        calls = itertools.count()

        def call(*args: Any) -> Any:
            if may_record and (not next(calls) or getattr(parametrize, "_cache_enabled", False)):
                with torch.enable_grad():
                    return function(*args)
            return function(*args)

        return call

    return wrapped(value, wrap)


def snapshot(matrix: Any) -> Any:
    """A copy with its graph. torch misses many changes in place, as to a sparse matrix's values."""
    if not (isinstance(matrix, torch.Tensor) and torch.is_grad_enabled()):
        return matrix
    copy = matrix.clone()
    if matrix.is_leaf and matrix.requires_grad and matrix.layout in _NOT_ACCUMULATED:
        copy.grad_fn.next_functions[0][0].register_prehook(partial(_accumulate, matrix))
    return copy


def _accumulate(matrix: Array, gradients: tuple[Array]) -> tuple[None]:
    """Add to `matrix.grad` in torch's place."""
    (gradient,) = gradients
    if gradient is not None:
        parts = (part.to_sparse_coo() for part in (matrix.grad, gradient) if part is not None)
        total, blocks = reduce(torch.add, parts).coalesce(), tuple(matrix.values().shape[1:])
        matrix.grad = total.to_sparse(layout=matrix.layout, blocksize=blocks or None)
    return (None,)


def with_autodiff(function: Callable[..., Any]) -> dict[str, Any]:
    return {"jac": "autodiff"}


def as_like(value: Any, like: Array) -> Array:
    """A tensor, a number or lists of them as one tensor, with its graph."""
    if isinstance(value, list | tuple):
        return torch.stack([as_like(item, like) for item in value])
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def beside(value: Any, like: Array) -> Array:
    """Host numbers as a tensor that can be used with `like`, whose device may have no double precision."""
    tensor = torch.as_tensor(np.array(value), device="cpu")
    if like.is_floating_point() or like.is_complex():
        tensor = tensor.to(like.dtype.to_complex() if tensor.is_complex() else like.dtype.to_real())
    return tensor.to(like.device)


def sparse_product(matrix: Array, columns: Array) -> Array:
    """By its values, since the gradient of torch's own product is a dense matrix."""
    entries = (matrix if matrix.layout == torch.sparse_coo else matrix.to_sparse_coo()).coalesce()
    rows, places = entries.indices()
    return torch.zeros_like(columns).index_add(0, rows, entries.values()[:, None] * columns[places])


class _Solution(torch.autograd.Function):
    """One graph of F serves the products with J^H, and then carries the cotangent on to the parameters."""

    @staticmethod
    def forward(ctx: Any, f: Array, leaf: Array, backward: Backward) -> Array:
        ctx.save_for_backward(f, leaf)
        ctx.solve = backward
        return leaf.clone()

    @staticmethod
    def backward(ctx: Any, g: Array) -> tuple[Array, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError(f"{SECOND_ORDER} Leave out create_graph=True.")
        f, leaf = ctx.saved_tensors

        def pull(w: Array) -> Array:
            return torch.autograd.grad(
                f, leaf, w, retain_graph=True, create_graph=w.requires_grad, materialize_grads=True
            )[0]

        try:
            g = g.detach().resolve_conj()
        except RuntimeError as error:  # the old vmap, which has no public sign
            raise NotImplementedError(_VECTORISED) from error
        return -entry_point(ctx.solve.__call__)(pull, g), None, None


def attach(x: Array, residual: Function, backward: Backward) -> Array:
    """The first evaluation tells whether anything but x asks for a gradient."""
    f = residual(x.clone())
    if torch.autograd.forward_ad.unpack_dual(f).tangent is not None:
        raise NotImplementedError(_FORWARD_MODE)
    if not f.requires_grad:
        return x
    leaf = x.clone().requires_grad_()
    return _Solution.apply(residual(leaf.clone()), leaf, backward)
