"""The space of one problem's vectors: their library, device, precision and distribution."""

import contextlib
import math
from typing import Any

import array_api_compat as compat
import numpy as np

from . import compiled
from .arrays import Array, Host, as_array, is_complex, library, namespace, optional_module, to_host


class NeedsComplex(TypeError):
    """A real problem met complex values, and must start again in complex arithmetic."""

    def __init__(self, name: str, first_value: Array = None) -> None:
        super().__init__(f"{name} is complex, but the vectors are real")
        self.first_value = first_value


class Space:
    """Flat vectors like `like`, with `size` entries on this rank and `total` on all ranks.

    Every number that reaches the host has been reduced over the ranks, so all decide alike.
    """

    def __init__(self, like: Array, dtype: Any, size: int, comm: Any = None) -> None:
        self.xp = xp = namespace(like)
        self.library = library(like)
        self.device = compat.device(like)
        self.dtype, self.size, self.comm = dtype, size, comm
        self.is_complex = is_complex(dtype)
        self.host_dtype = np.complex128 if self.is_complex else np.float64
        limits = xp.finfo(dtype)
        self.eps, self.tiny = float(limits.eps), float(limits.smallest_normal)
        # Relative changes that keep a quarter of the digits, and three quarters: on each side of sqrt(eps).
        self.tight, self.loose = self.eps**0.75, self.eps**0.25
        self.is_single = self.eps > 1e-10
        self.itemsize = (4 if self.is_single else 8) * (2 if self.is_complex else 1)
        self.total, self.offset = size, 0
        self.kernels: Any = compiled.load() if xp is np else None
        is_long = self.kernels and size > compiled.SHORT
        self.threads = compiled.thread_count(comm is not None) if is_long else 1
        self.fuses = self.kernels is not None and comm is None  # a kernel cannot sum over the ranks
        self._conferred: set[str] = set()
        if comm is not None:
            sizes = np.zeros(comm.Get_size())
            sizes[comm.Get_rank()] = size
            sizes = self.sum_ranks(sizes)
            self.total, self.offset = int(sizes.sum()), int(sizes[: comm.Get_rank()].sum())

    def retyped(self, *, complex_: bool, size: int | None = None) -> "Space":
        """The real or complex space of the same precision."""
        xp = self.xp
        single, double = (xp.complex64, xp.complex128) if complex_ else (xp.float32, xp.float64)
        dtype = single if self.is_single else double
        return Space(self.upload(np.zeros(1)), dtype, self.size if size is None else size, self.comm)

    # Between the device, the host and the other ranks

    def sum_ranks(self, values: Host) -> Host:
        if self.comm is None:
            return values
        total = np.empty(values.shape, values.dtype)
        self.comm.Allreduce(np.ascontiguousarray(values), total)
        return total

    def any_rank(self, flag: bool) -> bool:
        return flag if self.comm is None else bool(self.sum_ranks(np.array([float(flag)]))[0])

    def reduce(self, partial_sums: Array) -> Host:
        """Read partial sums into a new array in double precision, and add those of the other ranks."""
        return self.sum_ranks(to_host(partial_sums).astype(self.host_dtype))

    def gather(self, v: Array) -> Host:
        """The whole of a short vector, on every rank's host."""
        whole = np.zeros(self.total, self.host_dtype)
        whole[self.offset : self.offset + self.size] = to_host(v)
        return self.sum_ranks(whole)

    def scatter(self, whole: Host) -> Array:
        return self.upload(whole[..., self.offset : self.offset + self.size])

    def upload(self, values: Host) -> Array:
        """Host numbers in this space's dtype, on its device."""
        if self.xp is np:
            return values.astype(self.dtype, copy=False)
        narrow = np.complex64 if self.is_complex else np.float32
        values = np.array(values, narrow if self.is_single else self.host_dtype, order="C")
        return self.xp.asarray(values, device=self.device)

    # New vectors

    def zeros(self, *shape: int) -> Array:
        return self.make(self.xp.zeros, shape or (self.size,))

    def make(self, creator: Any, shape: tuple[int, ...]) -> Array:
        """CuPy's creation functions use the current device, whatever `device=` says."""
        with self.device if self.library == "cupy" else contextlib.nullcontext():
            return creator(shape, dtype=self.dtype, device=self.device)

    def copy(self, v: Array) -> Array:
        return v.copy() if self.xp is np else self.xp.asarray(v, copy=True)

    def random(self, rng: np.random.Generator) -> Array:
        """A real Gaussian vector, drawn on the host so that one seed means one run on any library."""
        return self.upload(self._local(rng).standard_normal(self.size))

    def signs(self, rng: np.random.Generator) -> Array:
        """Random signs, of sizes from 1/2 to 1: never small, and uneven lest a stencil cancel them."""
        values = self._local(rng).uniform(-0.5, 0.5, self.size)
        return self.upload(values + np.copysign(0.5, values))

    def _local(self, rng: np.random.Generator) -> np.random.Generator:
        return rng if self.comm is None else np.random.default_rng([int(rng.integers(2**62)), self.offset])

    def unit(self, index: int) -> Array:
        values = np.zeros(self.total)
        values[index] = 1.0
        return self.scatter(values)

    def cast(self, array: Array) -> Array:
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def receive(self, value: Any, name: str) -> Array:
        """A user's array as a flat one of this library, checked but not cast."""
        if type(value) is not np.ndarray or self.xp is not np or value.dtype != self.dtype:
            plain = isinstance(value, list | tuple | int | float | complex)
            value = as_array(value, name)
            if plain and self.xp is not np and isinstance(value, np.ndarray):
                wanted = self.retyped(complex_=True) if is_complex(value.dtype) else self
                value = wanted.upload(value)
            self.check_library(value, name)
        if value.ndim != 1:
            value = self.xp.reshape(value, (-1,))
        if value.shape[0] != self.size:
            raise ValueError(f"{name} has size {value.shape[0]}, but the number of unknowns is {self.size}")
        if self.kernels and not (value.flags.c_contiguous and value.flags.aligned):
            return value.copy()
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
        comparable = owner != "jax" and compat.is_array_api_obj(thing)  # JAX places its arrays itself
        if comparable and compat.device(thing) != self.device:
            raise ValueError(f"{name} is on {compat.device(thing)}, but the unknowns are on {self.device}")

    # Reductions

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex else array

    def dot(self, u: Array, v: Array) -> complex:
        """u^H v."""
        if self.fuses and u.dtype == v.dtype and u.flags.carray and v.flags.carray:
            return self.kernels.dot(u, v, self.threads)
        if self.xp is np and self.comm is None:
            return np.vdot(u, v).item()
        return self.reduce(self.xp.reshape(self.conj(u) @ v, (1,)))[0].item()

    def dots(self, u: Array, others: tuple[Array, ...]) -> list[complex]:
        """u^H v for each v, in one read."""
        if self.xp is np and self.comm is None:
            return [self.dot(u, v) for v in others]
        return self.reduce(self.xp.stack([self.conj(u) @ v for v in others])).tolist()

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
        return self.any_rank(bool(mask.any() if self.xp is np else self.xp.any(mask)))

    def count(self, mask: Array) -> int:
        return int(self.sum_ranks(np.array([float(self.xp.count_nonzero(mask))]))[0])

    def only(self, mask: Array, v: Array) -> Array:
        """v, with zeros where the mask is false."""
        return self.xp.where(mask, v, self.xp.zeros_like(v))

    def peak(self, v: Array) -> float:
        """The largest modulus; inf if an entry is not finite."""
        sizes = self.xp.abs(v)
        peak = float(sizes.max() if self.xp is np else self.xp.max(sizes)) if self.size else 0.0
        peak = math.inf if math.isnan(peak) else peak
        if self.comm is None:
            return peak
        largest = np.empty(1)
        self.comm.Allreduce(np.array([peak]), largest, optional_module("mpi4py.MPI", "comm", "mpi4py").MAX)
        return float(largest[0])
