"""Whether multigrid and ILU(0) suit a matrix, told from a few small patches of its graph."""

from typing import Any

import numpy as np

from .._factors import small
from .._vectors.arrays import Host
from . import csr

# The number of patches, and the unknowns in each.
_PATCHES, _SIZE = 5, 80
# With a unit diagonal, the least eigenvalue on a patch is above 0.04 for diffusion and elasticity. It is
# 0.005 for a plate, about 0 for curl-curl, and negative for short waves.
_FIRM = 0.01
# The distinct columns in a patch's rows, over their entries: at most 1/3 on a mesh, and near 1 in a network.
_EXPANDING = 0.5


def _patch(matrix: Any, seed: int) -> Host:
    """The first unknowns of a breadth-first search."""
    (starts, columns, values), rows, seen = csr.arrays(matrix), [seed], {seed}
    for row in rows:
        entries = slice(starts[row], min(starts[row + 1], starts[row] + 2 * _SIZE))
        rows += [column for column in columns[entries][values[entries] != 0].tolist() if column not in seen]
        seen.update(rows[len(seen) :])
        if len(rows) >= _SIZE:
            break
    return np.sort(rows[:_SIZE])


def _is_elliptic_near(square: csr.Square, seed: int) -> bool:
    some = square.matrix[rows := _patch(square.matrix, seed)]
    if len(rows) == _SIZE and np.count_nonzero(np.diff(np.sort(some.indices))) > _EXPANDING * some.nnz:
        return False
    diagonal = square.diagonal[rows]
    if np.median((csr.row_sums(some) / diagonal).real) < -_FIRM:  # a wave too long to fit in the patch
        return False
    roots = np.sqrt(np.abs(diagonal))
    block = some[:, rows].toarray() / (roots * csr.phases(diagonal))[:, None] / roots
    # With the signs of diffusion the least eigenvalue may be near 0, as on an island of high conductivity.
    least = _FIRM if np.count_nonzero(block.real > 0) > len(rows) else -_FIRM
    return bool(np.isfinite(block).all()) and small.is_positive(block - least * np.eye(len(rows)))


def is_elliptic(square: csr.Square) -> bool:
    """Whether most patches are those of a mesh, and the Hermitian part of A is firmly definite on them."""
    lead = 0
    for left, seed in zip(reversed(range(_PATCHES)), csr.sample(square.size).tolist()):
        lead += 1 if _is_elliptic_near(square, seed) else -1
        if abs(lead) > left:
            break
    return lead > 0
