"""The solution as a node of torch's graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._vectors.arrays import Array
from .._vectors.space import Function
from .transposed import SECOND_ORDER, Backward

_FORWARD_MODE = (
    "aaa_array.implicit does not support forward-mode derivatives. Use backward() or autograd.grad."
)
_VECTORISED = "aaa_array.implicit does not support vectorize=True or is_grads_batched=True, which use vmap."

unrecorded = torch.no_grad


def constant(value: Any) -> Any:
    """Under `unrecorded` everything is."""
    return value


def with_autodiff(function: Callable[..., Any]) -> dict[str, Any]:
    return {"jac": "autodiff"}


def as_like(value: Any, like: Array) -> Array:
    """A tensor, a number or lists of them as one tensor, with its graph."""
    if isinstance(value, list | tuple):
        return torch.stack([as_like(item, like) for item in value])
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def beside(value: Any, like: Array) -> Array:
    """Host numbers as a tensor that can be used with `like`."""
    tensor = torch.as_tensor(np.array(value), device=like.device)
    return tensor if tensor.is_complex() or not like.is_floating_point() else tensor.to(like.dtype)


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
            return torch.autograd.grad(f, leaf, w, retain_graph=True, materialize_grads=True)[0]

        try:
            g = g.detach().resolve_conj()
        except RuntimeError as error:  # the old vmap, which has no public sign
            raise NotImplementedError(_VECTORISED) from error
        return -ctx.solve(pull, g), None, None


def attach(x: Array, residual: Function, backward: Backward) -> Array:
    """The first evaluation tells whether anything but x asks for a gradient."""
    f = residual(x.clone())
    if torch.autograd.forward_ad.unpack_dual(f).tangent is not None:
        raise NotImplementedError(_FORWARD_MODE)
    if not f.requires_grad:
        return x
    leaf = x.clone().requires_grad_()
    return _Solution.apply(residual(leaf.clone()), leaf, backward)
