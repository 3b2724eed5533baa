"""JAX: immutable arrays, a compilation for each shape, shardings, tracers and low default precision."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..arrays import Array, Host
from ..matrices import Matrix, Sparse
from ..rows import Rows
from ..space import Function, Space
from .hosted import HostedRows, can_host

_TRACED = (
    "{} is being traced by jax.jit, jax.vmap or jax.grad. The solver is a Python loop that reads its "
    "residuals, so call it outside the transformation: apply jit to your function instead, or wrap the "
    "solve in jax.pure_callback. Use aaa_array.batch in place of vmap, and aaa_array.implicit under grad, "
    "which does not support jit or vmap either."
)
# The mesh that the user's code had set, while the package works under its own.
_users_mesh: contextvars.ContextVar[Any] = contextvars.ContextVar("users_mesh", default=None)


def _untraced(array: Array, name: str) -> Array:
    if issubclass(type(array), jax.core.Tracer):  # isinstance is slow on it
        raise TypeError(_TRACED.format(name))
    return array


# An operator on arrays costs about as much to call as a compiled function, so these each join several.
# They take host weights as they are, which is twenty times as quick as an upload of their own.


@jax.jit
def _matmul(a: Array, b: Array) -> Array:
    """In float32 the default precision is that of TF32 or bfloat16, on accelerators."""
    return jnp.matmul(a, b, precision="highest")


@jax.jit
def _inner(data: Array, other: Array) -> Array:
    return _matmul(data, other.conj().T).conj()


@jax.jit
def _shifted(x: Array, t: complex, v: Array) -> Array:
    return x + t * v


@jax.jit
def _difference(u: Array, v: Array, gain: float) -> Array:
    return (u - v) * gain


@jax.jit
def _largest(v: Array) -> Array:
    return jnp.where(jnp.isnan(v), jnp.inf, jnp.abs(v)).max()  # across devices, max may drop a NaN


@jax.jit
def _only(mask: Array, v: Array) -> Array:
    return jnp.where(mask, v, 0)


_copy = jax.jit(jnp.copy)


def _finite(array: Array) -> Array:
    """The block must stay finite, since a zero weight does not silence a NaN."""
    return _only(jnp.isfinite(array), array)


@jax.jit
def _get(data: Array, index: int) -> Array:
    return data[index]


@partial(jax.jit, donate_argnums=0)
def _put(data: Array, index: int, v: Array, scale: float) -> Array:
    return jax.lax.dynamic_update_index_in_dim(data, _finite(v * scale).astype(data.dtype), index, 0)


@partial(jax.jit, donate_argnums=0)
def _with_row(block: Array, index: int, row: Array) -> Array:
    return block.at[index].set(row)


@partial(jax.jit, donate_argnums=0)
def _fold(data: Array, index: int, weights: Array) -> tuple[Array, Array]:
    v = _matmul(weights, data)
    return _put(data, index, v, 1.0), v


@partial(jax.jit, donate_argnums=0)
def _mix(data: Array, weights: Array) -> Array:
    return data.at[: len(weights)].set(_finite(_matmul(weights, data)))


@partial(jax.jit, static_argnums=3)
def _gram(data: Array, other: Array, top: int, height: int) -> Array:
    return _inner(data, jax.lax.dynamic_slice_in_dim(other, top, height))


@jax.jit
def _relay(data: Array, core: Array, source: Array, v: Array) -> Array:
    return _matmul(_matmul(core, _inner(source, v)), data)


class _JaxRows(Rows):
    """Each operation takes the whole block, with zero weights on the rows not meant, and so compiles once.

    A slice would be copied. Writes donate the block, which JAX then updates in place.
    """

    def _allocate(self) -> Array:
        return self.space.zeros(self.count, self.space.size)

    def _padded(self, start: int, weights: Host) -> Host:
        padded = np.zeros((*weights.shape[:-1], self.count), self.space.dtype)
        padded[..., start : start + weights.shape[-1]] = weights
        return padded

    def get(self, index: int) -> Array:
        return _get(self.data, index)

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        self.data = _put(self.data, index, v, scale)

    def inner(self, start: int, stop: int, v: Array) -> Array:
        """Of all the rows."""
        return _inner(self.data, v)

    def dots(self, start: int, stop: int, v: Array) -> Host:
        return super().dots(start, stop, v)[start:stop]

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        third = other.count // 3 + 1
        height = third if last - first <= third else other.count
        top = min(first, other.count - height)
        return self.space.reduce(_gram(self.data, other.data, top, height))[
            start:stop, first - top : last - top
        ]

    def combine(self, start: int, weights: Host) -> Array:
        return _matmul(self._padded(start, weights), self.data)

    def fold(self, start: int, weights: Host) -> Array:
        self.data, v = _fold(self.data, start + len(weights) - 1, self._padded(start, weights))
        return v

    def mix(self, start: int, weights: Host) -> None:
        half = self.count // 2 + 1
        padded = np.eye(half if len(weights) <= half else self.count, self.count, dtype=self.space.dtype)
        padded[: len(weights)] = self._padded(start, weights)
        self.data = _mix(self.data, padded)

    def _relay(self, start: int, core: Host, source: Rows) -> Function:
        padded = np.zeros((self.count, source.count), core.dtype)
        padded[start : start + len(core), start : start + len(core)] = core
        weights = self.space.upload(padded)
        return lambda v: _relay(self.data, weights, source.data, v)


class _JaxMatrix(Matrix):
    space: "JaxSpace"

    def _prepared(self, matrix: Any) -> Any:
        return super()._prepared(self.space.on_mesh(_untraced(matrix, "the matrix")))

    def _product(self, matrix: Any, v: Array) -> Array:
        return self.space.placed(_matmul(matrix, v))


@functools.cache
def _sparse() -> Any:
    import jax.experimental.sparse

    return jax.experimental.sparse


@partial(jax.jit, static_argnums=3)
def _sparse_product(values: Array, indices: Array, v: Array, height: int) -> Array:
    """BCOO pads with indices out of range."""
    terms = values * v.at[indices[:, 1]].get(mode="fill", fill_value=0)
    return jnp.zeros(height, terms.dtype).at[indices[:, 0]].add(terms, mode="drop")


@jax.jit
def _merged(matrix: Any) -> Any:
    return matrix.sum_duplicates(nse=matrix.nse)


class _JaxSparse(Sparse):
    space: "JaxSpace"

    @classmethod
    def uploaded(cls, space: Space, matrix: Any) -> Sparse:
        entries = matrix.tocoo()
        parts = space.rounded(entries.data), np.column_stack(entries.coords)
        device = space.device if isinstance(space.device, jax.Device) else None
        return cls(space, _sparse().BCOO(jax.device_put(parts, device), shape=matrix.shape))

    def _prepared(self, matrix: Any) -> Any:
        _untraced(matrix.data, "the matrix")
        if isinstance(matrix, _sparse().BCSR):
            matrix = matrix.to_bcoo()
        if not isinstance(matrix, _sparse().BCOO):
            raise TypeError(f"JAX's {type(matrix).__name__} format is not supported; use BCOO or BCSR")
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        self.stored = matrix.nse
        values, indices = map(self.space.on_mesh, (matrix.data, matrix.indices))
        return _sparse().BCOO((values.astype(self._dtype), indices), shape=matrix.shape)

    def _product(self, matrix: Any, v: Array) -> Array:
        return self.space.placed(_sparse_product(matrix.data, matrix.indices, v, matrix.shape[0]))

    def _with_values(self, matrix: Any, function: Function) -> Any:
        return type(matrix)((function(matrix.data), matrix.indices), shape=matrix.shape)

    def _sum(self, one: Any, other: Any) -> Any:
        parts = jnp.concat((one.data, other.data)), jnp.concat((one.indices, other.indices))
        return _merged(type(one)(parts, shape=one.shape))

    def _positions(self) -> tuple[Array, Array]:
        return self.matrix.indices[:, 0], self.matrix.indices[:, 1]

    def to_dense(self) -> Array:
        return self.space.cast(self.matrix.todense())

    def _fetched(self) -> Any:
        values, indices = np.asarray(self.matrix.data), np.asarray(self.matrix.indices)
        stored = (indices < self.matrix.shape).all(axis=1)
        return scipy.sparse.csr_array((values[stored], tuple(indices[stored].T)), self.matrix.shape)


def _axes(*entries: Any) -> tuple[str, ...]:
    """The mesh axes that some entries of a PartitionSpec name."""
    return tuple(jax.tree.leaves(entries))


class JaxSpace(Space):
    """If `like` is sharded, vectors are split over the same axes of its mesh, and stay so.

    The package uses a copy of the mesh whose axes are all automatic, since explicit ones refuse a sum over
    a split axis. The user's code gets its arrays back on its own mesh.
    """

    dense_kind, sparse_kind = _JaxMatrix, _JaxSparse
    compiles_shapes = True

    def __init__(self, like: Array, dtype: Any, size: int, comm: Any = None) -> None:
        super().__init__(like, dtype, size, comm)
        self._shape, self._sharding, self._mesh = like.shape, like.sharding, None
        self._concrete = type(like)
        if isinstance(like.sharding, NamedSharding):
            if not hasattr(jax.sharding, "get_mesh"):
                raise ImportError("a sharded array needs a newer JAX: pip install --upgrade jax")
            mesh, spec = like.sharding.mesh, like.sharding.spec
            self._mesh, self._split = Mesh(mesh.devices, mesh.axis_names), _axes(*spec)
            if size != like.size:  # the columns are separate vectors
                self._split = _axes(*spec[:1])
            self.device = NamedSharding(self._mesh, PartitionSpec())
        elif len(like.devices()) > 1:
            raise TypeError(f"a sharded array needs a NamedSharding, not a {type(like.sharding).__name__}")
        self._is_default = self.device == jax.devices()[0]
        self.is_accelerated = any(device.platform != "cpu" for device in like.devices())
        is_hosted = self._mesh is None and not self.is_accelerated and can_host(self)
        self.row_kind = HostedRows if is_hosted else _JaxRows

    @staticmethod
    def to_host(array: Array) -> Host:
        return np.asarray(_untraced(array, "The solve"))

    @staticmethod
    def is_sparse(thing: Any) -> bool:
        return hasattr(thing, "todense")

    @classmethod
    def convert(cls, value: Any, name: str) -> Array:
        return super().convert(_untraced(value, name), name)

    @classmethod
    def default_float(cls, array: Array) -> Any:
        return jnp.result_type(float)

    @classmethod
    def vector_like(cls, matrix: Any) -> Array:
        values = _untraced(matrix.data if cls.is_sparse(matrix) else matrix, "A")
        if not isinstance(values.sharding, NamedSharding):
            return jnp.zeros(0, values.dtype, device=values.sharding)
        rows = PartitionSpec() if cls.is_sparse(matrix) else PartitionSpec(*values.sharding.spec[:1])
        return jnp.zeros(matrix.shape[0], values.dtype, device=NamedSharding(values.sharding.mesh, rows))

    @staticmethod
    def _device_of(thing: Any) -> Any:
        """JAX places its arrays itself."""
        return None

    # Shardings

    def _layout(self, shape: tuple[int, ...], mesh: Mesh | None = None, axis: int = -1) -> Any:
        """Split along an axis that runs over the unknowns, and otherwise the same on every device."""
        if self._mesh is None:
            return self.device
        spec: list[Any] = [None] * len(shape)
        if shape and shape[axis] == self.size and self._split:
            spec[axis] = self._split
        return NamedSharding(mesh or self._mesh, PartitionSpec(*spec))

    def placed(self, v: Array) -> Array:
        """A vector in the space's own layout."""
        return v if self._mesh is None else _moved(v, self._layout(v.shape))

    def on_mesh(self, array: Array) -> Array:
        """An array on the space's mesh: split as it was if it is on those devices, or else by its rows."""
        if self._mesh is None:
            return array
        mesh = getattr(array.sharding, "mesh", None)
        if mesh is not None and Mesh(mesh.devices, mesh.axis_names) == self._mesh:
            return _moved(array, NamedSharding(self._mesh, array.sharding.spec))
        return _moved(array, self._layout(array.shape, axis=0))

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        _untraced(_copy(0), "The solve")  # under jit, even what is done to concrete arrays is traced
        own: Any = contextlib.nullcontext()
        if self._mesh:
            with jax.core.eval_context():  # JAX takes grad for jit, and would refuse
                own = _working_under(self._mesh, jax.sharding.get_mesh())
        with super().working(), own:
            yield

    def for_user(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def under_users_mesh(*args: Any) -> Any:
            if (mesh := _users_mesh.get()) is None:
                return call(*args)
            with _working_under(mesh, None):
                return call(*args)

        return call if self._mesh is None else under_users_mesh

    def hand_over(self, array: Array, shape: tuple[int, ...] | None = None) -> Array:
        array = super().hand_over(array, shape)
        if self._mesh is None:
            return array
        is_alike = array.shape == self._shape
        return _moved(
            array, self._sharding if is_alike else self._layout(array.shape, self._sharding.mesh, 0)
        )

    def take_in(self, value: Any, name: str) -> Array:
        if type(value) is self._concrete:
            return self.on_mesh(value)
        return self.on_mesh(self.for_user(super().take_in)(value, name))

    def receive(self, value: Any, name: str) -> Array:
        return self.placed(super().receive(value, name))

    def own(self, values: Host) -> Array:
        if self._is_default and values.shape == (self.size,):
            return _copy(values)  # a third of the cost of device_put
        return jax.device_put(values, self._layout(values.shape))

    def capacity(self) -> float:
        device = min(self._sharding.device_set, key=lambda device: device.id)
        if device.platform == "cpu":
            return super().capacity()
        parts = math.prod(self._mesh.shape[axis] for axis in self._split) if self._mesh else 1
        return parts * float((device.memory_stats() or {}).get("bytes_limit", math.inf))

    def zeros(self, *shape: int) -> Array:
        shape = shape or (self.size,)
        return jnp.zeros(shape, self.dtype, device=self._layout(shape))

    def unit(self, index: int | Array) -> Array:
        return self.placed(super().unit(index))

    # Arithmetic

    def copy(self, v: Array) -> Array:
        """Arrays are immutable, but the user's function may donate its argument."""
        return _copy(v)

    def shifted(self, x: Array, t: complex, v: Array) -> Array:
        return _shifted(x, t, v)

    def difference(self, u: Array, v: Array, gain: float) -> Array:
        return _difference(u, v, gain)

    def only(self, mask: Array, v: Array) -> Array:
        return _only(mask, v)

    def with_row(self, block: Array, index: int, row: Array) -> Array:
        return _with_row(block, index, row)

    def matmul(self, a: Array, b: Array) -> Array:
        return _matmul(a, b)

    def inner(self, u: Array, v: Array) -> Array:
        return _inner(u, v)

    def _largest(self, v: Array) -> float:
        return float(self.to_host(_largest(v)))

    def linearise(self, function: Function, x: Array) -> tuple[Function, Function]:
        def like_x(point: Array) -> Array:
            y = jnp.asarray(function(point)).reshape(x.shape).astype(x.dtype)
            return y if self._mesh is None else jax.device_put(y, x.sharding)

        jvp = jax.linearize(like_x, x)[1]
        transpose = functools.cache(lambda: jax.linear_transpose(jvp, x))
        return jvp, lambda v: transpose()(v.conj())[0].conj()


@contextlib.contextmanager
def _working_under(mesh: Mesh, users_mesh: Mesh | None) -> Iterator[None]:
    token = _users_mesh.set(users_mesh)
    try:
        with contextlib.ExitStack() as stack:
            with jax.core.eval_context():
                stack.enter_context(jax.set_mesh(mesh))
            yield
    finally:
        _users_mesh.reset(token)


def _moved(array: Array, sharding: NamedSharding) -> Array:
    return array if array.sharding == sharding else jax.device_put(array, sharding)
