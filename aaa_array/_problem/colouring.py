"""Group the columns of a sparse matrix so that no two in a group share a row (Curtis, Powell and Reid)."""

from itertools import pairwise
from typing import Any

import numpy as np

from .._vectors import compiled
from .._vectors.arrays import Host

# Python's integers take eight times the room of NumPy's, so they are made this many columns at a time.
_BATCH = 2**16


def colour(pattern: Any) -> Host:
    """Each column in turn takes the first colour that none of its rows has yet."""
    pattern, n = pattern.tocsc(), pattern.shape[0]
    starts, rows, colours = (
        pattern.indptr.astype(np.int64),
        pattern.indices.astype(np.int64),
        np.empty(n, np.int64),
    )
    if kernels := compiled.load():
        kernels.colour(starts, rows, colours)
        return colours
    in_row = [0] * n  # a bit for each colour
    for first in range(0, n, _BATCH):
        bounds, found = starts[first : first + _BATCH + 1], []
        entries, ends = rows[bounds[0] : bounds[-1]].tolist(), (bounds - bounds[0]).tolist()
        for start, stop in pairwise(ends):
            column, taken = entries[start:stop], 0
            for row in column:
                taken |= in_row[row]
            free = ~taken & (taken + 1)
            for row in column:
                in_row[row] |= free
            found.append(free.bit_length() - 1)
        colours[first : first + _BATCH] = found
    return colours
