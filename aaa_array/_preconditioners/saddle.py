"""Find the constraints of a saddle point, such as the pressures of a flow, in any order of the unknowns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._vectors.arrays import Host
from .._vectors.space import Space
from . import csr

# A diagonal entry below this share of its row only regularises a constraint.
_REGULARISED = 1e-4
# Two entries are opposite if their sum is below this share of either.
_OPPOSITE = 1e-6


def _mirrored(matrix: Any, rows: Host) -> tuple[Any, Host]:
    """Those rows, and for each entry a_ij in them a_ji."""
    some = matrix[rows]
    return some, matrix[some.indices, rows[csr.row_of_entries(some)]] if some.nnz else some.data


def _are_opposite(one: Host, other: Host) -> Host:
    return np.abs(one + other.conj()) < _OPPOSITE * np.abs(one)


def _skewly_coupled(square: csr.Square) -> Host:
    """The smaller side of [[F, G], [-G^H, C]]. Entries opposite to their mirror images join the two sides."""
    matrix, rows = square.matrix, csr.row_of_entries(square.matrix)
    mirrored = matrix[matrix.indices, rows]
    is_clear = np.abs(matrix.data) > _OPPOSITE * square.row_moduli[rows]
    is_skew = is_clear & _are_opposite(matrix.data, mirrored)
    within = csr.selected(csr.refilled(matrix, np.ones(len(rows))), is_clear & ~is_skew & (mirrored != 0))
    count, parts = connected_components(within, directed=False)
    ends = parts[rows[is_skew]], parts[matrix.indices[is_skew]] + count
    cover = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), (2 * count,) * 2)
    sides = connected_components(cover, directed=False)[1]  # of each part, once on either side
    side = (np.sign(sides[:count] - sides[count:]) * (np.bincount(ends[0], minlength=count) > 0))[parts]
    return side == (-1 if side.sum() > 0 else 1)


def _of_rarer_sign(diagonal: Host, moduli: Host, count: Callable[[Host], int]) -> Host:
    """Or with a diagonal of 0."""
    is_coupled = moduli > np.abs(diagonal)
    signs = np.sign(diagonal.real) * is_coupled
    return is_coupled & (signs != (1 if count(signs > 0) >= count(signs < 0) else -1))


def spread_constraints(diagonal: Host, moduli: Host, space: Space) -> Host | None:
    """Of this rank's rows, by the diagonal alone: the mirror image of a row is on other ranks."""
    found = _of_rarer_sign(diagonal, moduli, space.count)
    found = found if space.anywhere(found) else np.abs(diagonal) < _REGULARISED * moduli
    return found if 0 < 2 * space.count(found) <= space.total else None


def _suspects(square: csr.Square) -> Host | None:
    """Their diagonal is 0 or has the rarer sign. Failing that it is tiny, or they are coupled skewly."""
    diagonal = square.diagonal.real
    if not ((diagonal > 0).all() or (diagonal < 0).all()):  # noqa: SIM102 - the moduli take a pass
        if (found := _of_rarer_sign(square.diagonal, square.row_moduli, np.count_nonzero)).any():
            return found
    some, mirrored = _mirrored(square.matrix, rows := csr.sample(square.size))
    if (np.abs(diagonal[rows]) < _REGULARISED * csr.row_moduli(some)).any():
        return np.abs(diagonal) < _REGULARISED * square.row_moduli
    return _skewly_coupled(square) if _are_opposite(some.data, mirrored).any() else None


def find_constraints(square: csr.Square) -> Host | None:
    """A mask; or None, unless they are at most half of the unknowns, and their rows mirror their columns."""
    found = _suspects(square)
    if found is None or not 0 < 2 * np.count_nonzero(found) <= square.size:
        return None
    bound = np.flatnonzero(found)
    some, mirrored = _mirrored(square.matrix, bound[csr.sample(len(bound))])
    is_across = ~found[some.indices] & (some.data != 0)
    return found if 2 * np.count_nonzero(mirrored[is_across]) > np.count_nonzero(is_across) else None
