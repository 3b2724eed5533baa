"""A map, handed out as the LinearOperator that the user's library expects."""

import functools
import math
from typing import Any, NoReturn

from .._vectors.arrays import Array, is_complex
from .._vectors.libraries import as_array
from .._vectors.maps import Adjoint, Map
from .boundary import entry_point

_ARGUMENT = "the operator's argument"


class _Products:
    """The methods that SciPy's and cupyx's LinearOperator build on. Each returns a fresh array."""

    _map: Map

    def _product(self, v: Array, adjoint: bool) -> Array:
        linear, space = self._map, self._map.space
        apply = linear.adjoint if adjoint else linear.apply
        v = space.receive(v, _ARGUMENT)
        if is_complex(v.dtype) and not space.is_complex:
            wide = space.retyped(complex_=True)
            real = wide.cast(self._product(space.xp.real(v), adjoint))
            return real + 1j * wide.cast(self._product(space.xp.imag(v), adjoint))
        return space.copy(apply(space.copy(space.cast(v))))

    def _along(self, axis: int, x: Array, adjoint: bool) -> Array:
        """The product with each vector of x, which lie along its first or its last axis."""
        space = self._map.space
        xp = space.xp
        with space.working():
            x = space.take_in(x, _ARGUMENT)
            if x.ndim == 1 or math.prod(x.shape) == space.size:
                return space.hand_over(self._product(x, adjoint), tuple(x.shape))
            if axis == 0:
                products = [self._product(x[:, j], adjoint) for j in range(x.shape[1])]
                return space.hand_over(xp.stack(products, axis=1))
            rows = xp.reshape(x, (-1, space.size))
            products = [self._product(rows[i, :], adjoint) for i in range(rows.shape[0])]
            return space.hand_over(xp.stack(products), tuple(x.shape))

    def _matvec(self, v: Array) -> Array:
        """SciPy passes shape (n,) or (n, 1) and, from 1.18 on, (..., n)."""
        return self._along(-1, v, adjoint=False)

    def _rmatvec(self, v: Array) -> Array:
        return self._along(-1, v, adjoint=True)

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

    @entry_point
    def _columns(self, x: Any, adjoint: bool) -> Array:
        x = as_array(x, _ARGUMENT)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(f"an operator of shape {self.shape} cannot multiply shape {tuple(x.shape)}")
        return self._along(0, x, adjoint)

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
def operator_class(base: type, is_on_device: bool) -> type:
    """A subclass of SciPy's or cupyx's LinearOperator."""

    class Operator(_Products, base):
        def __init__(self, linear: Map) -> None:
            super().__init__(dtype=linear.space.dtype, shape=(linear.space.size,) * 2)
            self._map = linear

    class DeviceOperator(Operator):
        """The base's own forms of these would work on the current device, which need not be ours."""

        def _matmat(self, x: Array) -> Array:
            return self._along(0, x, adjoint=False)

        def _rmatmat(self, x: Array) -> Array:
            return self._along(0, x, adjoint=True)

        def _transpose(self) -> "DeviceOperator":
            return DeviceOperator(Adjoint(self._map, conjugated=True))

    return DeviceOperator if is_on_device else Operator


def export(linear: Map) -> Any:
    base = linear.space.operator_base()
    return operator_class(base, linear.space.reads_wait)(linear) if base else ArrayOperator(linear)
