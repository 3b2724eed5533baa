"""Matrix-free solvers for large systems of equations, on any Array API library.

`root` solves F(x) = 0, `fixed_point` solves x = g(x), and `solve` solves A x = b.
"""

from . import _storage, batch, gallery, implicit, methods
from ._driver.result import Result, Status
from ._entry.accelerator import Accelerator
from ._entry.linear import solve
from ._entry.nonlinear import fixed_point, root
from ._entry.pipelines import ConvergenceError, aaa, inverse, preconditioner
from ._old_files import load
from ._vectors.compiled import kernel_info

__version__ = "0.2.0"
__all__ = [
    "Accelerator",
    "ConvergenceError",
    "Result",
    "Status",
    "aaa",
    "batch",
    "fixed_point",
    "gallery",
    "implicit",
    "inverse",
    "kernel_info",
    "load",
    "methods",
    "preconditioner",
    "root",
    "solve",
]

_storage.register()
for _public in (Accelerator, ConvergenceError, Result, Status):
    _public.__module__ = __name__  # pickles then name the public place, which never moves
