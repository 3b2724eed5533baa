"""What multigrid must know of a system of equations, such as elasticity's: its components and its modes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._vectors.arrays import Host
from . import csr

# The unknowns of a node in a shell, a solid with one more field, a solid and a plane.
_BLOCK_SIZES = 6, 4, 3, 2
# The share of the rows that must agree on a numbering. Those beside a clamped node cannot.
_QUORUM = 0.25
# A sum has cancelled at this share of its terms, which allows for entries in single precision.
_CANCELLED = 1e-5
# The steps of the power method that estimate the spectral radius of D^-1 A.
_POWER_STEPS = 10


def _numbering(unknowns: Host, n: int, size: int, by_field: bool) -> tuple[Host, Host]:
    return np.divmod(unknowns, n // size)[::-1] if by_field else np.divmod(unknowns, size)


def find_nodes(matrix: Any, block_size: int | None = None) -> tuple[Host, Host]:
    """The node and the component of each unknown."""
    rows = csr.sample(n := matrix.shape[0])
    return _numbering(np.arange(n, dtype=np.int32), n, *find_numbering(matrix[rows], rows, block_size))


def find_numbering(
    some: Any, rows: Host, block_size: int | None, total: Callable[[Host], Host] = np.asarray
) -> tuple[int, bool]:
    """From some rows: the unknowns of a node, and whether they are numbered field by field.

    To move one component as a whole puts no force on the others. So in the right numbering, a row has
    couplings to each other component, and they add up to 0. `total` sums over the ranks.
    """
    n, places, least = some.shape[1], csr.row_of_entries(some), _CANCELLED * csr.row_moduli(some)

    def agreement(size: int, by_field: bool) -> float:
        own, others = (_numbering(unknowns, n, size, by_field)[1] for unknowns in (rows, some.indices))
        values = some.data * (others != own[places])
        sums, moduli = (
            scipy.sparse.coo_array((part, (places, others)), (len(rows), size)).toarray()
            for part in (values, np.abs(values))
        )
        links, across = np.count_nonzero(moduli > least[:, None], axis=1), moduli.sum(axis=1)
        agrees = (links == size - 1) & (np.abs(sums).sum(axis=1) < _CANCELLED * across)
        agreeing, linked = total(np.array([np.count_nonzero(agrees), np.count_nonzero(links)], float))
        return float(agreeing / (linked or 1))

    if block_size and n % block_size:
        raise ValueError(f"block_size is {block_size}, which does not divide the {n} unknowns of the block")
    best, found = _QUORUM, (block_size or 1, False)
    for size in [block_size] if block_size else (size for size in _BLOCK_SIZES if n % size == 0):
        for by_field in (False, True):
            if (share := agreement(size, by_field)) > best:
                best, found = share, (size, by_field)
    return found


def between_nodes(matrix: Any, nodes: Host, is_free: Host) -> Any:
    """A Laplacian whose couplings are the Frobenius norms of the blocks, less the fixed unknowns."""
    gather = csr.placed(np.where(is_free, nodes, -1), nodes.max() + 1)
    sizes, product = np.abs(matrix.data), csr.Budget(np.inf, matrix.nnz).product
    squares = csr.refilled(matrix, (sizes / sizes.max()) ** 2)
    blocks = product(csr.adjoint(gather), product(squares, gather))
    return csr.refilled(blocks, -np.sqrt(blocks.data) * (blocks.indices != csr.row_of_entries(blocks)))


def fitted(owners: Host, count: int, modes: Host) -> tuple[Any, Host, Host]:
    """The tentative prolongator T, the coarse modes B with T B = modes, and the aggregate of B's rows.

    It is Gram and Schmidt's method in all aggregates at once. A mode that adds nothing in one gets no column.
    """
    members = csr.placed(owners, count)
    width, sums = modes.shape[1], members.T.tocsr()
    basis, coarse = np.array(modes.T, order="C"), np.zeros((count, width, width), modes.dtype)
    for k, mode in enumerate(basis):
        before = np.sqrt(sums @ np.abs(mode) ** 2)
        for j in range(k):
            coarse[:, j, k] = overlaps = sums @ (basis[j].conj() * mode)
            mode -= overlaps[owners] * basis[j]
        after = np.sqrt(sums @ np.abs(mode) ** 2)
        coarse[:, k, k] = after = after * (after > _CANCELLED**2 * before)
        mode /= np.where(after > 0, after, np.inf)[owners]
    is_kept = np.flatnonzero(coarse.diagonal(axis1=1, axis2=2))
    blocks = basis.T[owners >= 0, None, :], members.indices, members.indptr
    tentative = scipy.sparse.bsr_array(blocks, (len(owners), count * width)).tocsr()[:, is_kept]
    tentative.eliminate_zeros()
    return tentative, coarse.reshape(-1, width)[is_kept], (is_kept // width).astype(np.int32)


def smoothed(matrix: Any, pivots: Host, tentative: Any, budget: csr.Budget) -> Any:
    """After one Jacobi step with all of A, damped by 4 / (3 rho)."""
    roots, radius = np.abs(pivots) ** -0.5, 1.0
    v = np.random.default_rng(0).standard_normal(len(pivots))
    for _ in range(_POWER_STEPS):
        v = roots * (matrix @ (roots * v / np.linalg.norm(v)))
        radius = float(np.linalg.norm(v))
    return tentative - csr.scaled_rows(budget.product(matrix, tentative), 4 / (3 * radius * pivots))
