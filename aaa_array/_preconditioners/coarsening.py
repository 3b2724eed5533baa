"""Prolongators from the graph of a matrix: by smoothed aggregation, and by classical coarsening.

Both interpolate each component of a system on its own, and keep its constant vector. The kernels make the
passes over the graph. Without them NumPy does, and PyAMG makes the two that are sequential.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._vectors.arrays import Host, optional_module
from . import csr

# A coupling is strong if it is this share of the largest in its row. 0.25 to 0.5 take about the same time.
_STRONG = 0.3
# The damping of the Jacobi step that smooths a prolongator: 4 / (3 rho), for rho between 1.5 and 2.
_DAMPING = 0.75


class Weights(NamedTuple):
    """The strong couplings, as the weights of a Jacobi step in which the weak ones join the diagonal.

    A coupling is -a_ij, over the phase of a_ii. `peaks` has the largest of each row, and `scales` what turns
    a coupling into its weight.
    """

    matrix: Any
    peaks: Host
    scales: Host


def weights(matrix: Any, diagonal: Host, components: Host) -> Weights:
    """Couplings between components are dropped. An unknown of component -1 is left to the smoother."""
    n, signs = len(diagonal), csr.phases(diagonal)
    if np.iscomplexobj(matrix):
        matrix, signs = (
            csr.refilled(matrix, csr.scaled_rows(matrix, signs.conj()).data.real.copy()),
            np.ones(n),
        )
    if kernels := csr.kernels_for(matrix):
        parts, peaks, scales = csr.room(n, matrix.nnz, float), np.empty(n), np.empty(n)
        kernels.strong(*csr.arrays(matrix), components, signs, _STRONG, *parts, peaks, scales)
        return Weights(csr.filled(parts, n), peaks, scales)
    rows = csr.row_of_entries(matrix)
    is_within = (components[matrix.indices] == components[rows]) & (components[rows] >= 0)
    couplings = csr.refilled(matrix, -signs[rows] * matrix.data * is_within)
    peaks = csr.row_peaks(matrix, couplings.data.clip(0))
    strong = csr.selected(couplings, (couplings.data > 0) & (couplings.data >= _STRONG * peaks[rows]))
    scales = 1 / np.where(peaks > 0, csr.row_sums(strong) - csr.row_sums(couplings).clip(None, 0), np.inf)
    return Weights(csr.scaled_rows(strong, scales), peaks, scales)


def _pyamg() -> Any:
    return optional_module("pyamg", "Multigrid without the compiled kernels", "pyamg")


def _narrow(graph: Any) -> Any:
    """PyAMG takes only 32-bit indices."""
    indices = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return scipy.sparse.csr_array((graph.data, *indices), graph.shape)


def _joined(graph: Any, owners: Host) -> Host:
    """Each unknown that has no aggregate joins that of its strongest neighbour which has one."""
    joined = owners.copy()
    if kernels := csr.kernels_for(graph):
        kernels.joined(*csr.arrays(graph), owners, joined)
        return joined
    rows = csr.row_of_entries(graph)
    pulls = graph.data * ((owners[rows] < 0) & (owners[graph.indices] >= 0))
    best = np.flatnonzero((pulls > 0) & (pulls == csr.row_peaks(graph, pulls)[rows]))[::-1]
    joined[rows[best]] = owners[graph.indices[best]]
    return joined


def aggregates(strong: Weights) -> tuple[Host, int]:
    """The aggregate of each unknown, or -1; and their number (Vanek, Mandel and Brezina).

    An unknown whose bonds all lead to free unknowns makes an aggregate of them. A bond is strong beside the
    peaks at both of its ends, so that no aggregate bridges a jump in the coefficients.
    """
    graph, right = strong.matrix, np.sqrt(strong.peaks)
    left = 1 / np.where(right > 0, _STRONG * strong.scales * right, np.inf)
    owners = np.full(len(left), -1, np.int32)
    if kernels := csr.kernels_for(graph):
        count = kernels.aggregates(*csr.arrays(graph), left, right, owners)
    else:
        bonds = csr.selected(graph, csr.scaled_rows(graph, left).data >= right[graph.indices])
        roots = _pyamg().aggregation.standard_aggregation(_narrow(bonds))[1] if bonds.nnz else owners[:0]
        count, around = len(roots), bonds[roots]
        owners[around.indices], owners[roots] = csr.row_of_entries(around), np.arange(count)
    return _joined(graph, _joined(graph, owners)), count


def smoothed(strong: Weights, tentative: Any, budget: csr.Budget) -> Any:
    """After one damped Jacobi step."""
    step = budget.product(strong.matrix, csr.refilled(tentative, _DAMPING * tentative.data))
    return step + csr.refilled(tentative, (1 - _DAMPING) * tentative.data)


def classical(strong: Weights) -> tuple[Any, Host]:
    """Ruge and Stueben's two passes and direct interpolation. Also returns which unknowns are coarse."""
    graph = strong.matrix
    if kernels := csr.kernels_for(graph):
        kernels.split(
            *csr.arrays(graph), *csr.arrays(csr.adjoint(graph)), kinds := np.empty_like(graph.indptr[1:])
        )
    else:
        kinds = _pyamg().classical.split.RS(_narrow(graph), second_pass=True)
    is_coarse = (kinds == 1) & (strong.peaks > 0)
    injection = csr.placed(np.where(is_coarse, np.cumsum(is_coarse) - 1, -1), int(is_coarse.sum()))
    direct = csr.Budget(math.inf, graph.nnz).product(graph, injection)
    sums = csr.row_sums(direct)
    scales = csr.row_sums(graph) / np.where(is_coarse | (sums == 0), np.inf, sums)
    return csr.scaled_rows(direct, scales) + injection, is_coarse
