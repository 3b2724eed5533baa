"""J as a sparse matrix, from its pattern and one difference for each colour."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host, library
from .._vectors.libraries import as_array, is_sparse, new_space, vector_like, working_dtype
from .._vectors.maps import Map
from .._vectors.matrices import check_structure, matrix_map
from .._vectors.space import Space
from .colouring import colour
from .differences import Differences
from .operators import from_pydata
from .point import Point
from .system import Counts

# A row needs a colour for each entry. Up to this many may be left out, if each is that many times the median.
_FEW_ROWS, _LONG_ROW = 20, 20
# A median below this counts as this.
_SHORT_ROW = 10
# Differences solve a linear system in about this many times sqrt(n) evaluations. J must not cost more.
_MESH_SOLVE = 4
# A pattern misses entries if J is this many times further from a difference than that is from being linear.
_MISFIT = 30.0


def read_pattern(value: Any, n: int) -> Any:
    """A matrix of any library as a canonical SciPy pattern. Stored zeros of a sparse one count as entries."""
    name = "jac_sparsity"
    value = from_pydata(value)
    value = value if is_sparse(value) else as_array(value, name)
    if tuple(value.shape) != (n, n):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but must be {n} by {n}")
    check_structure(value, name)
    if library(value) != "numpy":
        like = vector_like(value)
        space = new_space(like, working_dtype(like, name), n)
        with space.working():
            value = matrix_map(space, value).to_host()
    entries = scipy.sparse.coo_array(value)
    return scipy.sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), (n, n))


class Sparsity:
    """`is_whole` while the matrix can stand for J. After that it serves only to build M from."""

    def __init__(self, pattern: Any, space: Space, has_identity: bool, counts: Counts) -> None:
        n, self.space, self._counts = space.size, space, counts
        if n != pattern.shape[0]:  # real and imaginary parts
            pattern = scipy.sparse.block_array([[pattern, pattern], [pattern, pattern]], format="csr")
        lengths = np.diff(pattern.indptr)
        is_long = lengths > _LONG_ROW * max(np.median(lengths), _SHORT_ROW)
        is_long &= is_long.sum() <= _FEW_ROWS
        self.is_whole, self.misses_entries = not is_long.any(), False
        if has_identity or is_long.any():  # of a long row, only the diagonal is kept
            pattern = scipy.sparse.diags_array(~is_long, dtype=bool) @ pattern
            pattern = (pattern + scipy.sparse.diags_array(is_long | has_identity, dtype=bool)).tocsr()
        pattern.sum_duplicates()
        colours, rows = colour(pattern), np.repeat(np.arange(n), np.diff(pattern.indptr))
        self.is_cheap = bool(colours.max() < _MESH_SOLVE * math.sqrt(n))
        self.is_whole &= self.is_cheap
        of_entries = colours[pattern.indices]
        order = np.argsort(of_entries.astype(np.min_scalar_type(colours.max())), kind="stable")
        ends = np.cumsum(np.bincount(of_entries, minlength=colours.max() + 1))
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        self._rows = [self._indices(part) for part in np.split(rows[order], ends[:-1])]
        self._colours, self._places, self._columns = map(self._indices, (colours, places, pattern.indices))
        values = space.rounded(np.ones(pattern.nnz))
        ones = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        self._template = space.sparse_kind.uploaded(space, ones)
        self._rng = np.random.default_rng(0)

    def _indices(self, values: Host) -> Array:
        return self.space.own(values.astype(np.int64))

    def matrix(self, change: Callable[[Array], Array], widths: Array) -> Map:
        """From the `change` in F for a shift by those widths, one colour at a time."""
        space, xp, parts = self.space, self.space.xp, []
        for index, rows in enumerate(self._rows):
            parts.append(xp.take(change(space.only(self._colours == index, widths)), rows))
        values = xp.take(xp.concat(parts), self._places) / xp.take(widths, self._columns)
        return self._template.refilled(space.only(xp.isfinite(values), values))

    def jacobian(self, differences: Differences, point: Point) -> Map:
        """Each unknown moves on its own scale, but no less than a typical one."""
        space, xp = self.space, self.space.xp
        problem, box = differences.problem, differences.box
        typical = max(problem.size(point) / math.sqrt(space.total), min(problem.typical, 1.0))
        least = typical * xp.abs(problem.columns.apply(space.zeros() + 1))
        widths = space.cast(differences.relative_width * xp.maximum(xp.abs(point.x), least))
        if box:  # or a colour could take two evaluations
            widths = xp.where(box.turned(point.x, widths), -widths, widths)
        widths = (point.x + widths) - point.x

        def change(shift: Array) -> Array:
            found = differences.change(point, shift)
            is_finite = xp.isfinite(found)
            # At the edge of the domain, the other side stands in.
            return (
                xp.where(is_finite, found, -differences.change(point, -shift))
                if space.anywhere(~is_finite)
                else found
            )

        self._counts.njev += 1
        jacobian = self.matrix(change, widths)
        if self.is_whole and self._is_contradicted(differences, point, jacobian, widths):
            self.is_whole, self.misses_entries = False, True
        return jacobian

    def _is_contradicted(self, differences: Differences, point: Point, jacobian: Map, widths: Array) -> bool:
        """One more difference, along all unknowns. If that disagrees, another tells if it is reliable."""
        space, scale = self.space, differences.problem.rows.apply
        shift = widths * space.signs(self._rng)
        change = differences.change(point, shift)
        misfit = space.norm(scale(jacobian.apply(shift) - change))
        if not space.eps_1_4 * space.norm(scale(change)) < misfit < math.inf:
            return False
        return misfit > _MISFIT * space.norm(scale(change + 2 * differences.change(point, -0.5 * shift)))
