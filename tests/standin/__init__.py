"""A `cupy` for machines without a GPU: NumPy's arithmetic under CuPy's rules.

The wheel's own `cupyx.scipy.sparse`, its solvers and array-api-compat's wrapper run on it unchanged. It
replaces what is compiled: the array, cuBLAS, cuSPARSE and six of cupyx's kernels. Its rules were read from
CuPy's source, not seen on a device. It shows that the package:

- gets the right answers through every CuPy branch; but not any CUDA routine at work, or its rounding.
- never mixes NumPy and CuPy arrays, nor converts without `.get()`; but not what a transfer costs.
- copes with 0-d results, unset memory, and a singular inverse that raises nothing; but not with streams,
  races, the memory pool, or running out of memory.
- works on the arrays' device, of two that cannot reach each other; but not with peer access, or ROCm.
- makes the waits and uploads that `counting` sees; but not those inside the compiled routines.
- calls only names that the wheel has; but not that its functions take every argument that NumPy's do.
"""

from .devices import counting
from .modules import install

__all__ = ["counting", "install"]
