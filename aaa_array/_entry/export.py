"""A map, handed out as the LinearOperator that the user's library expects."""

import functools
import importlib
from typing import Any, NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._vectors.arrays import Array, as_array, is_complex
from .._vectors.maps import Adjoint, Map
from .._vectors.space import Space


class _Products:
    """The methods that SciPy's and cupyx's LinearOperator build on. Each returns a fresh array."""

    _map: Map

    def _product(self, v: Array, adjoint: bool) -> Array:
        linear, space = self._map, self._map.space
        apply = linear.adjoint if adjoint else linear.apply
        v = space.receive(v, "the operator's argument")
        with np.errstate(all="ignore"):
            if is_complex(v.dtype) and not space.is_complex:
                wide = space.retyped(complex_=True)
                real = wide.cast(self._product(space.xp.real(v), adjoint))
                return real + 1j * wide.cast(self._product(space.xp.imag(v), adjoint))
            return space.copy(apply(space.copy(space.cast(v))))

    def _batched(self, v: Array, adjoint: bool) -> Array:
        """SciPy passes shape (n,) or (n, 1) and, from 1.18 on, (..., n)."""
        space = self._map.space
        if v.ndim == 1 or tuple(v.shape) == (space.size, 1):
            return self._product(v, adjoint)
        rows = space.xp.reshape(v, (-1, space.size))
        products = [self._product(rows[i, :], adjoint) for i in range(rows.shape[0])]
        return space.xp.reshape(space.xp.stack(products), tuple(v.shape))

    def _matvec(self, v: Array) -> Array:
        return self._batched(v, adjoint=False)

    def _rmatvec(self, v: Array) -> Array:
        return self._batched(v, adjoint=True)

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def __copy__(self) -> Any:
        return self

    def __reduce__(self) -> NoReturn:
        """SciPy's subclass has a stored format, which takes precedence over this."""
        raise TypeError(
            "only the operators of NumPy results can be pickled. Store result.x, or "
            "dataclasses.replace(result, inverse_jacobian=None)."
        )


class ArrayOperator(_Products):
    """The LinearOperator interface, for libraries that have no class of their own."""

    ndim = 2

    def __init__(self, linear: Map) -> None:
        self._map = linear
        self.shape, self.dtype = (linear.space.size,) * 2, linear.space.dtype

    def _columns(self, x: Any, adjoint: bool) -> Array:
        x = as_array(x, "the operator's argument")
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(f"an operator of shape {self.shape} cannot multiply shape {tuple(x.shape)}")
        if x.ndim == 1:
            return self._product(x, adjoint)
        return self._map.space.xp.stack([self._product(x[:, j], adjoint) for j in range(x.shape[1])], axis=1)

    def matvec(self, x: Array) -> Array:
        return self._columns(x, adjoint=False)

    def rmatvec(self, x: Array) -> Array:
        return self._columns(x, adjoint=True)

    matmat = dot = __matmul__ = __call__ = matvec
    rmatmat = rmatvec

    @property
    def H(self) -> "ArrayOperator":
        return ArrayOperator(Adjoint(self._map))

    @property
    def T(self) -> "ArrayOperator":
        return ArrayOperator(Adjoint(self._map, conjugated=True))

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} ArrayOperator with dtype={self.dtype}>"


@functools.cache
def operator_class(base: type) -> type:
    """A subclass of SciPy's or cupyx's LinearOperator."""

    class Operator(_Products, base):
        def __init__(self, linear: Map) -> None:
            super().__init__(dtype=linear.space.dtype, shape=(linear.space.size,) * 2)
            self._map = linear

    return Operator


def _class_for(space: Space) -> type:
    if space.library == "numpy":
        return operator_class(LinearOperator)
    if space.library == "cupy":
        return operator_class(importlib.import_module("cupyx.scipy.sparse.linalg").LinearOperator)
    return ArrayOperator


def export(linear: Map) -> Any:
    return _class_for(linear.space)(linear)
