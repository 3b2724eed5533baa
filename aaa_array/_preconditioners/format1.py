"""The named preconditioners of a stored operator of format 1, so that it gives the same products."""

from typing import Any

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, optional_module
from .._vectors.maps import Map
from .._vectors.space import Space
from .factorised import Recipe

# By the level that "factorised" was stored with.
RECIPES: tuple[Recipe, ...] = (
    {"drop_tol": 1e-4, "fill_factor": 10},
    {"drop_tol": 1e-8, "fill_factor": 30},
    {},
)


def _cycle(matrix: Any) -> Any:
    pyamg = optional_module("pyamg", 'An operator stored with M="amg"', "pyamg")
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    matrix = scipy.sparse.csr_array((matrix.data.copy(), *indices), matrix.shape)
    if np.iscomplexobj(matrix):
        hierarchy = pyamg.smoothed_aggregation_solver(matrix, smooth=("jacobi", {"weighting": "local"}))
    else:
        hierarchy = pyamg.ruge_stuben_solver(matrix, interpolation="direct")
    coarsest = hierarchy.levels[-1].A
    if coarsest.shape[0] > 500 or not np.isfinite(coarsest.data).all():
        hierarchy.coarse_solver = pyamg.coarse_grid_solver("gauss_seidel")
    return hierarchy.aspreconditioner()


class HostMultigrid(Map):
    """PyAMG's own V-cycle, built at its first use. For its adjoint stands the cycle of A^H."""

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space)
        self.matrix = matrix
        self._cycles: dict[bool, Any] = {}

    def _product(self, v: Array, adjoint: bool) -> Array:
        if adjoint not in self._cycles:
            self._cycles[adjoint] = _cycle(self.matrix.conj().T.tocsr() if adjoint else self.matrix)
        return self.space.upload(self._cycles[adjoint] @ v.astype(self.space.host_dtype))

    def apply(self, v: Array) -> Array:
        return self._product(v, adjoint=False)

    def adjoint(self, v: Array) -> Array:
        return self._product(v, adjoint=True)
