"""`cupy.ndarray`. It differs from NumPy's as CuPy's does:

- It reaches the host only when asked to, and each time is a wait.
- A NumPy array is no operand, and nor is an array on any device but the current one.
- Results and copies land on the current device. Views stay where they are.
- An entry or a reduction is an array with no axes.
- Arithmetic raises no floating-point warnings, and new memory holds rubbish.
"""

import sys
from types import SimpleNamespace

import numpy as np

from .devices import Device, current, note

_NUMBERS = int | float | complex | np.generic
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_COMPARISONS = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_METHODS = "all any argmax argmin clip cumsum dot max mean min round sum"


def placed(values, device=None):
    """NumPy's result as the device's."""
    if isinstance(values, tuple | list):
        return tuple(placed(part, device) for part in values)
    made = object.__new__(ndarray)
    made._values, made._device = np.asarray(values), current() if device is None else device
    return made


def reached(thing):
    """What a kernel sees of an argument."""
    if isinstance(thing, ndarray):
        if thing._device != current():
            raise ValueError(f"an array on device {thing._device} is out of reach of device {current()}")
        return thing._values
    if isinstance(thing, np.ndarray):
        raise TypeError(f"Unsupported type {type(thing)}")
    return type(thing)(map(reached, thing)) if isinstance(thing, tuple | list) else thing


def kernel(function):
    """A NumPy function as one launch."""

    def launch(*args, out=None, **options):
        if isinstance(function, np.ufunc) and not all(isinstance(arg, ndarray | _NUMBERS) for arg in args):
            raise TypeError(f"Unsupported types {[type(arg) for arg in args]}")
        args, options = reached(args), {name: reached(value) for name, value in options.items()}
        note("launches")
        with np.errstate(all="ignore"):
            if out is None:
                return placed(function(*args, **options))
            function(*args, out=reached(out), **options)
        return out

    return launch


def viewer(function):
    """A NumPy function that launches nothing unless it has to copy."""

    def look(source, *args, **options):
        values = function(source._values, *args, **options)
        if values.size and not np.may_share_memory(values, source._values):
            return kernel(lambda _: values)(source)
        return placed(values, source._device)

    return look


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    T, real, imag = (property(viewer(function)) for function in (np.transpose, np.real, np.imag))
    reshape, ravel = viewer(np.ndarray.reshape), viewer(np.ndarray.ravel)
    transpose, squeeze = viewer(np.ndarray.transpose), viewer(np.ndarray.squeeze)

    @property
    def device(self):
        return Device(self._device)

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    # To the host

    def get(self, stream=None, order="C"):
        note("waits", self.size)
        return self._values.copy(order)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __complex__(self):
        return complex(self.get())

    def __repr__(self):
        return repr(self.get())

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a CuPy array is not converted to NumPy's unless by .get()")

    def __array_ufunc__(self, ufunc, method, *args, out=(None,), **options):
        if ufunc in _COMPARISONS.values():  # NumPy's scalars arrive here as arrays
            args = [arg[()] if isinstance(arg, np.ndarray) else arg for arg in args]
        return kernel(ufunc)(*args, out=out[0], **options) if method == "__call__" else NotImplemented

    def __array_function__(self, function, kinds, args, options):
        module = sys.modules["cupy.linalg" if "linalg" in function.__module__ else "cupy"]
        return getattr(module, function.__name__)(*args, **options)

    # Entries

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key):
        key = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, ndarray | np.ndarray | list) for part in key):
            return kernel(lambda values: np.array(values[_host_key(key)], order="C"))(self)
        return placed(self._values[key if ... in key else (*key, ...)], self._device)

    def __setitem__(self, key, value):
        note("launches")
        with np.errstate(all="ignore"):
            reached(self)[_host_key(key if isinstance(key, tuple) else (key,))] = reached(value)

    # Copies

    def copy(self, order="C"):
        """The one operation that reads another device."""
        note("launches")
        return placed(self._values.copy(order))

    def astype(self, dtype, order="K", copy=True):
        if self.dtype == dtype and not copy and (order == "K" or self.flags[order]):
            return self
        return kernel(np.ndarray.astype)(self, dtype, order)

    def conj(self):
        return kernel(np.conj)(self) if self.dtype.kind == "c" else self

    conjugate = conj


def _host_key(key):
    return tuple(reached(part) if isinstance(part, ndarray) else part for part in key)


def _operator(function, is_reflected=False):
    launch = kernel(function)

    def method(self, other):
        if getattr(other, "__array_priority__", 0) > self.__array_priority__:  # a sparse matrix
            return NotImplemented
        return launch(other, self) if is_reflected else launch(self, other)

    return method


def _in_place(function):
    launch = kernel(function)
    return lambda self, other: launch(self, other, out=self)


def _passed_on(name):
    return property(lambda self: getattr(self._values, name))


def _matmul(a, b):
    for operand in (a, b):
        if max(a.ndim, b.ndim) > 2 and not operand.flags.c_contiguous:
            note("strided copies", operand.size)
    return np.matmul(a, b)


def _complete(kind):
    kind.__module__ = "cupy"
    for name in ("shape", "dtype", "ndim", "size", "flags", "strides", "nbytes", "itemsize"):
        setattr(kind, name, _passed_on(name))
    for name in _METHODS.split():
        setattr(kind, name, kernel(getattr(np, name)))
    for name, function in _UNARY.items():
        setattr(kind, f"__{name}__", kernel(function))
    for name, function in (_ARITHMETIC | _COMPARISONS | {"matmul": _matmul}).items():
        setattr(kind, f"__{name}__", _operator(function))
    for name, function in _ARITHMETIC.items():
        setattr(kind, f"__r{name}__", _operator(function, is_reflected=True))
        setattr(kind, f"__i{name}__", _in_place(function))


_complete(ndarray)


def array(source, dtype=None, copy=True, order="K"):
    if isinstance(source, ndarray):
        source = source if source._device == current() else source.copy()
        return source.astype(dtype or source.dtype, order, bool(copy))
    if isinstance(source, list | tuple) and source and all(isinstance(item, ndarray) for item in source):
        return kernel(np.array)(source, dtype)
    values = np.array(source, dtype, order=order)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    note("uploads" if values.ndim else "launches", values.size)
    return placed(values)


def empty(shape, dtype=float, order="C"):
    return placed(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 1, dtype, order.upper()))
