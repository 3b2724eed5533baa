"""A `cupy` for machines without a GPU: NumPy's arithmetic under CuPy's rules.

The wheel's own `cupyx.scipy.sparse`, its solvers and array-api-compat's wrapper run on it unchanged. It
replaces what is compiled: the array, cuBLAS, cuSPARSE and a few kernels. docs/arrays.md says what that shows.
"""

from .devices import counting
from .modules import install

__all__ = ["counting", "install"]
