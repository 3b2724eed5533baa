"""The space of one problem's vectors: their library, device, precision and distribution.

This is what the Array API standard allows. A subclass in `libraries` holds each library's special cases.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import array_api_compat as compat
import numpy as np

from .arrays import Array, Host, first_foreign, host_array, is_complex, library, optional_module
from .machine import host_memory

Function = Callable[[Array], Array]
# The kinds of error that the other ranks repeat.
_SHARED = ValueError, TypeError, ImportError, MemoryError, Exception


class NeedsComplex(TypeError):
    """A real problem met complex values, and must start again in complex arithmetic."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name} is complex, but the vectors are real")


def uneven_signs(rng: np.random.Generator, count: int) -> Host:
    """Random signs, of sizes from 1/2 to 1: never small, and uneven lest a stencil cancel them."""
    values = rng.uniform(-0.5, 0.5, count)
    return values + np.copysign(0.5, values)


class Space:
    """Flat vectors like `like`, with `size` entries on this rank and `total` on all ranks.

    Every number that reaches the host has been reduced over the ranks, so all decide alike.
    """

    # The library's classes for a block of vectors, a dense matrix and a sparse one.
    row_kind: Any
    dense_kind: Any
    sparse_kind: Any
    # `linearise(function, x)` gives J v and J^H v by automatic differentiation, if the library can.
    linearise: Callable[[Function, Array], tuple[Function, Function]] | None = None
    # Whether to read a number is to wait for a device.
    reads_wait = True
    # Whether the device is a GPU or its like, far quicker at products than the host.
    is_accelerated = False
    # Whether each new shape costs a compilation.
    compiles_shapes = False
    # Whether a batched matmul copies an operand that is not contiguous.
    copies_strided = False
    kernels: Any = None
    threads, fuses = 1, False

    def __init__(self, like: Array, dtype: Any, size: int, comm: Any = None) -> None:
        self.xp, self.library, self.device = self.namespace(like), library(like), compat.device(like)
        self.comm = comm
        self._configure(dtype, size)

    def _configure(self, dtype: Any, size: int) -> None:
        self.dtype, self.size, self.is_complex = dtype, size, is_complex(dtype)
        self.host_dtype = np.complex128 if self.is_complex else np.float64
        limits = self.xp.finfo(dtype)
        self.eps, self.tiny = float(limits.eps), float(limits.smallest_normal)
        self.eps_1_4, self.sqrt_eps, self.eps_3_4 = self.eps**0.25, self.eps**0.5, self.eps**0.75
        self.is_single = self.eps > 1e-10
        self.itemsize = (4 if self.is_single else 8) * (2 if self.is_complex else 1)
        self.total, self.offset = size, 0
        self._conferred: set[str] = set()
        self.halos: dict[str, Any] = {}  # of the matrices whose rows are spread over the ranks, by name
        if self.comm is not None:
            sizes = np.zeros(self.comm.Get_size())
            sizes[self.comm.Get_rank()] = size
            sizes = self.sum_ranks(sizes)
            self.total, self.offset = int(sizes.sum()), int(sizes[: self.comm.Get_rank()].sum())

    def retyped(self, *, complex_: bool, size: int | None = None) -> Self:
        """The real or complex space of the same precision."""
        xp, other = self.xp, copy.copy(self)
        single, double = (xp.complex64, xp.complex128) if complex_ else (xp.float32, xp.float64)
        other._configure(single if self.is_single else double, self.size if size is None else size)
        return other

    def resized(self, size: int) -> Self:
        return self.retyped(complex_=self.is_complex, size=size)

    def among(self, comm: Any) -> Self:
        """The same vectors, as slices on the ranks of `comm`."""
        other = copy.copy(self)
        other.comm = comm
        other._configure(self.dtype, self.size)
        return other

    # The library's arrays, before they have a space

    @staticmethod
    def namespace(array: Array) -> Any:
        return compat.array_namespace(array)

    @staticmethod
    def to_host(array: Array) -> Host:
        """One transfer from the device. The result may be read-only, or share the array's buffer."""
        return np.from_dlpack(array, device="cpu")

    @staticmethod
    def is_sparse(thing: Any) -> bool:
        return False

    @staticmethod
    def operator_base() -> type | None:
        """The library's LinearOperator, if it has one."""
        return None

    @classmethod
    def convert(cls, value: Any, name: str) -> Array:
        """An array of this library, or lists that hold some, as one array. It may share the user's buffer."""
        if isinstance(value, list | tuple):
            return cls._stack(value, cls.convert(first_foreign(value), name), name)
        if not compat.is_array_api_obj(value) or cls.is_sparse(value):
            raise TypeError(f"{name} must be a dense array, not {type(value).__name__}")
        return value

    @classmethod
    def _stack(cls, items: Any, sample: Array, name: str) -> Array:
        """Plain numbers take the device and the precision of the arrays beside them."""
        xp = cls.namespace(sample)
        if isinstance(items, list | tuple):
            parts = [cls._stack(item, sample, name) for item in items]
            if len({tuple(part.shape) for part in parts}) != 1:
                raise ValueError(f"{name} must be a rectangular array of numbers")
            return xp.stack(parts)
        if library(items) == library(sample):
            return cls.convert(items, name)
        if library(items) != "numpy" or np.ndim(items):
            raise TypeError(f"{name} mixes arrays of {library(sample)} and of {library(items)}")
        return xp.zeros((), dtype=sample.dtype, device=compat.device(sample)) + host_array(items, name).item()

    @classmethod
    def default_float(cls, array: Array) -> Any:
        return cls.namespace(array).asarray(0.0, device=compat.device(array)).dtype

    @classmethod
    def vector_like(cls, matrix: Any) -> Array:
        """An array with the device and the dtype of a matrix or an operator."""
        return matrix

    # The boundary with the user's code

    def working(self) -> contextlib.AbstractContextManager[Any]:
        """The context for the package's own arithmetic, which expects overflow and checks for it."""
        return np.errstate(all="ignore")

    def for_user(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """`call`, freed of whatever `working` has set that the user's code would mind."""
        return call

    def hand_over(self, array: Array, shape: tuple[int, ...] | None = None) -> Array:
        """An array as the user's code gets it. It may share its buffer."""
        return array if shape is None or array.shape == shape else self.xp.reshape(array, shape)

    def take_in(self, value: Any, name: str) -> Array:
        """A user's array, or plain numbers, as an array of this library."""
        if isinstance(value, list | tuple | int | float | complex) and library(value) == "numpy":
            value = host_array(value, name)
            return (self.retyped(complex_=True) if is_complex(value.dtype) else self).upload(value)
        if library(value) == "numpy":
            host_array(value, name)  # what is no array at all has a message of its own
        self.check_library(value, name)
        return self.convert(value, name)

    def receive(self, value: Any, name: str) -> Array:
        """A user's array as a flat one of this library, checked but not cast."""
        return self._flat(self.take_in(value, name), name)

    def _flat(self, value: Array, name: str) -> Array:
        if value.ndim != 1:
            value = self.xp.reshape(value, (-1,))
        if value.shape[0] != self.size:
            raise ValueError(f"{name} has size {value.shape[0]}, but the number of unknowns is {self.size}")
        return value

    def adopt(self, value: Any, name: str) -> Array:
        """A user's array as a vector of this space. It may share the user's buffer."""
        value = self.receive(value, name)
        if value.dtype != self.dtype or self.comm is not None:
            self.check_field(value.dtype, name)
        return self.cast(value)

    def check_field(self, dtype: Any, name: str) -> None:
        """Raise NeedsComplex if `name` is complex and this space is not. Ranks confer once for each name."""
        if self.is_complex:
            return
        found = is_complex(dtype)
        if self.comm is not None:
            if name not in self._conferred:
                self._conferred.add(name)
                found = self.any_rank(found)
            elif found:
                raise TypeError(f"{name} was real and is now complex; with comm, start from complex vectors")
        if found:
            raise NeedsComplex(name)

    def check_library(self, thing: Any, name: str) -> None:
        owner = library(thing)
        if owner != self.library:
            raise TypeError(
                f"{name} belongs to {owner}, but the unknowns belong to {self.library}. Host and device "
                f"arrays, or those of two libraries, cannot be mixed: convert {name} to {self.library}."
            )
        device = self._device_of(thing)
        if device is not None and device != self.device:
            raise ValueError(f"{name} is on {device}, but the unknowns are on {self.device}")

    @staticmethod
    def _device_of(thing: Any) -> Any:
        """None if it is unknown, or need not be ours."""
        return compat.device(thing) if compat.is_array_api_obj(thing) else None

    # Between the device, the host and the other ranks

    def sum_ranks(self, values: Host) -> Host:
        if self.comm is None:
            return values
        total = np.empty(values.size, values.dtype)
        self.comm.Allreduce(values.ravel(), total)
        return total.reshape(values.shape)

    def max_ranks(self, values: Host) -> Host:
        if self.comm is None:
            return values
        largest = np.empty(values.shape)
        self.comm.Allreduce(
            values.astype(float), largest, optional_module("mpi4py.MPI", "comm", "mpi4py").MAX
        )
        return largest

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For work that does not communicate. If it fails on one rank it raises on all, and none hangs."""
        try:
            yield
        except Exception as error:
            self.max_ranks(np.array([1 + [isinstance(error, kind) for kind in _SHARED].index(True)]))
            raise
        if self.comm is not None and (found := int(self.max_ranks(np.zeros(1))[0])):
            raise _SHARED[found - 1]("another rank of comm raised an error, whose message says why")

    def any_rank(self, flag: bool) -> bool:
        return flag if self.comm is None else bool(self.sum_ranks(np.array([float(flag)]))[0])

    def reduce(self, partial_sums: Array) -> Host:
        """Read partial sums into a new array in double precision, and add those of the other ranks."""
        return self.sum_ranks(self.to_host(partial_sums).astype(self.host_dtype))

    def gather(self, v: Array) -> Host:
        """The whole of a short vector, on every rank's host."""
        whole = np.zeros(self.total, self.host_dtype)
        whole[self.offset : self.offset + self.size] = self.to_host(v)
        return self.sum_ranks(whole)

    def scatter(self, whole: Host) -> Array:
        return self.upload(whole[..., self.offset : self.offset + self.size])

    def rounded(self, values: Host) -> Host:
        """A copy of host numbers in this space's precision."""
        narrow = np.complex64 if self.is_complex else np.float32
        return np.array(values, narrow if self.is_single else self.host_dtype, order="C")

    def upload(self, values: Host) -> Array:
        """Host numbers in this space's dtype, on its device."""
        return self.own(self.rounded(values))

    def own(self, values: Host) -> Array:
        """The same for an array of that dtype that nothing else holds, and whose buffer it may share."""
        return self.xp.asarray(values, device=self.device)

    def capacity(self) -> float:
        """Bytes on the device, or inf if its library does not tell."""
        return host_memory()

    # New vectors

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape or (self.size,), dtype=self.dtype, device=self.device)

    def copy(self, v: Array) -> Array:
        return self.xp.asarray(v, copy=True)

    def cast(self, array: Array) -> Array:
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def shifted(self, x: Array, t: complex, v: Array) -> Array:
        """x + t v, with no other new vector."""
        total = v * t
        total += x
        return total

    def difference(self, u: Array, v: Array, gain: float) -> Array:
        """gain (u - v), with no other new vector."""
        total = u - v
        if gain != 1:
            total *= gain
        return total

    def random(self, rng: np.random.Generator) -> Array:
        """A real Gaussian vector, drawn on the host so that one seed means one run on any library."""
        return self.upload(self._local(rng).standard_normal(self.size))

    def signs(self, rng: np.random.Generator) -> Array:
        return self.upload(uneven_signs(self._local(rng), self.size))

    def _local(self, rng: np.random.Generator) -> np.random.Generator:
        return rng if self.comm is None else np.random.default_rng([int(rng.integers(2**62)), self.offset])

    def unit(self, index: int | Array) -> Array:
        """The index may be on the device."""
        return self.cast(self.xp.arange(self.offset, self.offset + self.size, device=self.device) == index)

    def only(self, mask: Array, v: Array) -> Array:
        """v, with zeros where the mask is false."""
        return self.xp.where(mask, v, self.xp.zeros_like(v))

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex else array

    # Matrices

    def is_wide(self, dtype: Any) -> bool:
        """Whether a matrix of that dtype needs double precision."""
        return dtype in (self.xp.float64, self.xp.complex128)

    def matmul(self, a: Array, b: Array) -> Array:
        """a @ b in their own precision, which that operator does not promise in every library."""
        return a @ b

    def inverse(self, matrix: Array) -> Array | None:
        """None if there is none. Libraries differ in whether they raise for that."""
        try:
            inverse = self.xp.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return None
        return inverse if bool(self.xp.all(self.xp.isfinite(inverse))) else None

    # Batches

    def transposed(self, matrix: Array) -> Array:
        """A copy that is laid out by its own rows."""
        return self.xp.reshape(self.copy(self.xp.reshape(matrix.T, (-1,))), matrix.shape[::-1])

    def summed_products(self, a: Array, b: Array, axis: int) -> Array:
        return self.xp.sum(a * b, axis=axis)

    def overwritten(self, array: Array, mask: Array, other: Array) -> Array:
        """`other` where the mask is true. It may be the same array, changed."""
        return self.xp.where(mask, other, array)

    def with_row(self, block: Array, index: int, row: Array) -> Array:
        """The block with one row set, in place where arrays can change."""
        block[index, ...] = row
        return block

    def picked(self, whole: Array, index: Array, axis: int) -> Array:
        """Along either of the last two axes."""
        return self.xp.take(whole, index, axis=axis)

    def replaced(self, whole: Array, index: Array, part: Array, axis: int) -> Array:
        """A copy of a matrix, with `part` at those ascending indices along axis -1 or -2."""
        xp, count = self.xp, whole.shape[axis]
        places = xp.arange(count, device=self.device)
        found = xp.searchsorted(index, places) % index.shape[0]
        sources = xp.where(xp.take(index, found) == places, count + found, places)
        return xp.take(xp.concat((whole, part), axis=axis), sources, axis=axis)

    # Reductions

    def inner(self, u: Array, v: Array) -> Array:
        """This rank's part of u^H v, left on the device."""
        return self.matmul(self.conj(u), v)

    def dot(self, u: Array, v: Array) -> complex:
        """u^H v."""
        return self.reduce(self.inner(u, v)).item()

    def dots(self, u: Array, others: tuple[Array, ...]) -> list[complex]:
        """u^H v for each v, in one read."""
        return self.reduce(self.xp.stack([self.inner(u, v) for v in others])).tolist()

    def is_safe_square(self, square: float) -> bool:
        """Whether a sum of squares has kept its digits through overflow and underflow."""
        return self.tiny / self.eps**2 < square < math.inf

    def norm(self, v: Array) -> float:
        """The 2-norm at any scale; inf if an entry is not finite."""
        square = self.dot(v, v).real
        if self.is_safe_square(square):
            return math.sqrt(square)
        peak = self.peak(v)
        if peak in (0.0, math.inf):
            return peak
        factor = self.reciprocal(peak)
        v = v * factor
        return math.sqrt(self.dot(v, v).real) / factor

    def reciprocal(self, size: float) -> float:
        """A power of two near 1 / size that this precision can hold. Scaling by it is exact."""
        return math.ldexp(1.0, -math.frexp(min(max(size, self.tiny), 0.25 / self.tiny))[1])

    def anywhere(self, mask: Array) -> bool:
        return self.any_rank(bool(self.xp.any(mask)))

    def count(self, mask: Array) -> int:
        return int(self.sum_ranks(np.array([float(self._count(mask))]))[0])

    def _count(self, mask: Array) -> Array:
        return self.xp.count_nonzero(mask)

    def _largest(self, v: Array) -> float:
        return float(self.xp.max(self.xp.abs(v)))

    def peak(self, v: Array) -> float:
        """The largest modulus; inf if an entry is not finite."""
        peak = self._largest(v) if self.size else 0.0
        peak = math.inf if math.isnan(peak) else peak
        return peak if self.comm is None else float(self.max_ranks(np.array([peak]))[0])
