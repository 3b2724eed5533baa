"""J v and J^H v by automatic differentiation, from one call of the function."""

from collections.abc import Callable

from .._vectors.arrays import Array

Function = Callable[[Array], Array]


def _torch_products(function: Function, x: Array) -> tuple[Function, Function]:
    """J v is the derivative of J^H w in w. Unlike forward mode, that works through sparse products."""
    import torch

    with torch.enable_grad():
        x = x.detach().requires_grad_()
        y = function(x.clone())
        if not isinstance(y, torch.Tensor) or not y.requires_grad:
            raise TypeError('jac="autodiff" needs a function that computes its result from x with torch')
        y = y.reshape(-1).to(x.dtype)
        w = torch.zeros_like(y, requires_grad=True)
        (pulled,) = torch.autograd.grad(y, x, w, create_graph=True)

    def jvp(v: Array) -> Array:
        return torch.autograd.grad(pulled, w, v, retain_graph=True)[0] if pulled.requires_grad else 0 * v

    return jvp, lambda v: torch.autograd.grad(y, x, v, retain_graph=True)[0]


def _jax_products(function: Function, x: Array) -> tuple[Function, Function]:
    import jax

    jvp = jax.linearize(lambda x: jax.numpy.asarray(function(x)).reshape(-1).astype(x.dtype), x)[1]
    return jvp, lambda v: jax.linear_transpose(jvp, x)(v.conj())[0].conj()


PRODUCTS = {"torch": _torch_products, "jax": _jax_products}
