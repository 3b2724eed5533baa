"""Memory-by-memory linear algebra, on the host and in double precision."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._vectors.arrays import Host

# Up to this size LAPACK is called directly, at half the cost of NumPy's wrappers. Beyond it, the threads of
# SciPy's BLAS would start, and fight with NumPy's.
_DIRECT = 64
# Up to this length, Python's own arithmetic is quicker than a call of NumPy.
_FEW = 16


def solve(matrix: Host, rhs: Host) -> Host | None:
    """The solution of a square system, or None if it is singular."""
    if 0 < len(matrix) <= _DIRECT:
        gesv = lapack.zgesv if "c" in (matrix.dtype.kind, rhs.dtype.kind) else lapack.dgesv
        *_, x, is_singular = gesv(matrix, rhs)
        return x if not is_singular and np.isfinite(x).all() else None
    try:
        x = np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return None
    return x if np.isfinite(x).all() else None


def eig(matrix: Host) -> tuple[Host, Host]:
    """As `numpy.linalg.eig`, for a finite matrix."""
    if len(matrix) > _DIRECT or matrix.dtype.kind == "c":
        return np.linalg.eig(matrix)
    real, imaginary, _, vectors, has_failed = lapack.dgeev(matrix, compute_vl=False)
    parts = imaginary.tolist()
    if has_failed:
        return np.linalg.eig(matrix)
    if not any(parts):
        return real, vectors
    # LAPACK holds the real and imaginary parts of a pair's vector side by side.
    whole = vectors.astype(complex)
    for j, part in enumerate(parts):
        if part > 0:
            whole.imag[:, j] = vectors[:, j + 1]
            whole[:, j + 1] = whole[:, j].conj()
    return real + 1j * imaginary, whole


def basis(columns: Host) -> Host:
    """Q of a QR factorisation."""
    height, width = columns.shape
    if height > _DIRECT or columns.dtype.kind == "c":
        return np.linalg.qr(columns)[0]
    reflectors, weights = lapack.dgeqrf(columns)[:2]
    return lapack.dorgqr(reflectors[:, : min(height, width)], weights)[0]


def column_norms(matrix: Host) -> Host:
    """Lengths that are safe to divide by: 1 for a zero column."""
    peaks = np.abs(matrix).max(axis=0, initial=0.0)
    peaks[peaks == 0] = 1.0
    return peaks * np.maximum(np.linalg.norm(matrix / peaks, axis=0), 1.0)


def least_squares(matrix: Host, rhs: Host, cutoff: float) -> Host:
    """argmin |matrix x - rhs|, ignoring what the columns, at unit length, resolve below `cutoff`."""
    lengths = column_norms(matrix)
    return (np.linalg.lstsq(matrix / lengths, rhs, rcond=cutoff)[0].T / lengths).T


def guarded_inverse(h: Host, image_norms: Host, eps: float) -> Host:
    """H^-1 for H = U^H Y, leaving out directions that are nearly orthogonal to their own images.

    The oblique projector Y H^-1 U^H magnifies rounding errors by the secant of that angle.
    """
    if not h.size:
        return h
    lengths = np.where(image_norms > 0, image_norms, 1.0)
    left, cosines, right = np.linalg.svd(h / lengths)
    good = cosines > eps**0.5
    return (right[good].conj().T / cosines[good]) @ left[:, good].conj().T / lengths[:, None]


def is_hermitian(h: Host, eps: float) -> bool:
    """To within the orthogonality that the memory maintains."""
    return bool(np.abs(h - h.conj().T).max(initial=0.0) <= eps**0.5 * np.abs(h).max(initial=0.0))


def modes(h: Host, count: int, rank: Callable[[Host], Host] = np.abs) -> list[Host]:
    """A basis for the `count` eigenvectors of least `rank`: real if h is, with complex pairs kept whole."""
    if not count or not h.size:
        return []
    values, vectors = eig(h)
    order = np.argsort(rank(values), kind="stable")[:count]
    if np.iscomplexobj(h):
        return list(vectors.T[order])
    found = []
    for i in order:  # LAPACK lists the upper member of a pair first, and the sort is stable
        if values[i].imag >= 0:
            found += [vectors[:, i].real, vectors[:, i].imag] if values[i].imag else [vectors[:, i].real]
    return found


def harmonic_ritz_values(t: Host) -> Host | None:
    """The roots of the least-residual polynomial, from T; None if a root is 0 or infinite."""
    h = t[:-1].copy()
    column = solve(h.conj().T, np.eye(len(h))[-1] * abs(t[-1, -1]) ** 2)
    if column is None:
        return None
    h[:, -1] += column
    roots = np.linalg.eigvals(h)
    return roots.astype(complex) if roots.all() else None


def orthonormal(vectors: list[Host], length: int) -> Host:
    """Orthonormal columns whose span holds the vectors, in their order."""
    return basis(np.array(vectors).T) if vectors else np.zeros((length, 0))


def norm(v: Host) -> float:
    """The 2-norm at any scale."""
    if v.ndim == 1 and v.dtype.kind == "f":
        if len(v) <= _FEW:
            return math.hypot(*v.tolist())
        square = v.dot(v)
    else:
        square = np.vdot(v, v).real
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    return math.hypot(*np.abs(v).ravel())


def fit(matrix: Host, rhs: Host, cutoff: float) -> Host:
    """`least_squares` for columns of unit length, by a pivoted QR factorisation at a third of the cost."""
    rows, columns = matrix.shape
    gelsy = lapack.zgelsy if np.iscomplexobj(matrix) else lapack.dgelsy
    work = 8 * (rows + rhs.size // rows + 1)
    return gelsy(matrix, rhs, np.zeros(columns, np.int32), cutoff, work)[1][:columns]


def solve_positive(matrix: Host, rhs: Host) -> Host:
    """The solution of a positive definite system; zero if rounding has made it indefinite."""
    _, x, info = (lapack.zposv if np.iscomplexobj(matrix) else lapack.dposv)(matrix, rhs)
    return np.zeros_like(rhs) if info else x


def cholesky(matrix: Host) -> Host | None:
    """R with R^H R = matrix, from its upper half; None unless that is finite and positive definite."""
    factor, info = (lapack.zpotrf if np.iscomplexobj(matrix) else lapack.dpotrf)(matrix)
    return None if info or not np.isfinite(factor).all() else factor


def is_positive(matrix: Host) -> bool:
    """Whether the Hermitian part is positive definite."""
    return not (lapack.zpotrf if np.iscomplexobj(matrix) else lapack.dpotrf)(matrix + matrix.conj().T)[1]
