"""Put the stand-in's modules in the place of the wheel's compiled ones."""

import importlib.machinery
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

from . import libraries
from .arrays import array, empty, kernel, ndarray, viewer
from .devices import DEVICES, Device

_PACKAGES = ("cupy", "cupyx", "cupy_backends")
# What CuPy takes from NumPy as it is; what works on the device; what gives views; and what reads no entries.
_SAME = "dtype e finfo iinfo inf isdtype isscalar issubdtype nan newaxis pi promote_types"
_LAUNCHED = """
    all allclose any arange argmax argmin argsort clip concatenate count_nonzero cumsum diag diff dot eye full
    full_like hstack lexsort linspace max mean min ones ones_like outer repeat roll round searchsorted sort
    stack sum take tile vdot vstack where zeros zeros_like
"""
_VIEWED = "atleast_1d atleast_2d broadcast_to expand_dims imag ravel real reshape squeeze transpose"
_DESCRIBED = "can_cast iscomplexobj ndim result_type shape"


def _describer(function):
    return lambda *args, **options: function(*(getattr(arg, "_values", arg) for arg in args), **options)


def _ordered(order):
    return lambda source, dtype=None: source.astype(dtype or source.dtype, order, copy=False)


def _unchanged(*args, **options):
    """For decorators that cache or fuse."""
    return lambda function: function


def _namespace():
    members = {name: getattr(np, name) for name in _SAME.split()}
    for name, member in vars(np).items():
        if isinstance(member, np.ufunc):
            members[name] = kernel(member)
        elif isinstance(member, type) and issubclass(member, np.generic):
            members[name] = member
    for names, adapt in ((_LAUNCHED, kernel), (_VIEWED, viewer), (_DESCRIBED, _describer)):
        members |= {name: adapt(getattr(np, name)) for name in names.split()}
    return members | {
        "ndarray": ndarray,
        "array": array,
        "asarray": lambda source, dtype=None, order="K": array(source, dtype, False, order),
        "asnumpy": lambda source: source.get() if isinstance(source, ndarray) else np.asarray(source),
        "ascontiguousarray": _ordered("C"),
        "asfortranarray": _ordered("F"),
        "empty": empty,
        "empty_like": lambda like, dtype=None: empty(like.shape, dtype or like.dtype),
        **dict.fromkeys(("memoize", "fuse"), _unchanged),
        **dict.fromkeys(("ElementwiseKernel", "RawKernel", "RawModule"), libraries.Kernel),
    }


def _contents(real):
    """Each module's members. Of the top one's, only those that the wheel has too."""
    top = {name: member for name, member in _namespace().items() if hasattr(real, name)}
    runtime = {"is_hip": False, "runtimeGetVersion": lambda: 13_000, "getDeviceCount": lambda: DEVICES}
    kernels = dict.fromkeys(
        ("ElementwiseKernel", "RawKernel", "RawModule", "ReductionKernel"), libraries.Kernel
    )
    linalg = {"inv": libraries.inv, "lstsq": kernel(np.linalg.lstsq), "norm": kernel(np.linalg.norm)}
    return {
        "cupy": top | {"__all__": list(top), "__version__": real.__version__, "is_stand_in": True},
        "cupy._core": kernels | {"ndarray": ndarray, "create_ufunc": libraries.Kernel},
        "cupy._core._dtype": {"get_dtype": np.dtype, "to_cuda_dtype": np.dtype},
        "cupy._core._scalar": {},
        "cupy._core.core": {"ndarray": ndarray},
        "cupy._core.internal": {},
        "cupy._creation": {},
        "cupy._creation.basic": top,
        "cupy._util": {"memoize": _unchanged},
        "cupy.cublas": libraries.CUBLAS,
        "cupy.cuda": {"Device": Device, "Stream": object, "is_available": lambda: True},
        "cupy.cuda.device": {"Device": Device, "get_cublas_handle": int, "get_cusparse_handle": int},
        "cupy.cuda.runtime": runtime,
        "cupy.fft": {"__all__": []},
        "cupy.linalg": linalg | {"__all__": list(linalg)},
        "cupy.linalg._util": {},
        "cupy_backends": {},
        "cupy_backends.cuda": {},
        "cupy_backends.cuda.api": {},
        "cupy_backends.cuda.api.driver": {"get_build_version": lambda: 13_000},
        "cupy_backends.cuda.api.runtime": runtime,
        "cupy_backends.cuda.libs": {},
        "cupy_backends.cuda.libs.cublas": libraries.RAW_CUBLAS,
        "cupy_backends.cuda.libs.cusparse": libraries.RAW_CUSPARSE,
        "cupyx": {},
        "cupyx.cusparse": libraries.CUSPARSE | {"check_availability": libraries.CUSPARSE.__contains__},
        "cupyx.scipy": {"__path__": [str(Path(real.__file__).parents[1] / "cupyx" / "scipy")]},
    }


def install(real):
    """Replace the imported wheel, `real`. Returns the new `cupy`."""
    for name in [name for name in sys.modules if name.partition(".")[0] in _PACKAGES]:
        del sys.modules[name]
    for name, members in _contents(real).items():
        module = sys.modules[name] = ModuleType(name)
        vars(module).update(
            {"__path__": [], "__spec__": importlib.machinery.ModuleSpec(name, None)} | members
        )
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)
    return sys.modules["cupy"]
