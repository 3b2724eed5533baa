"""The compiled code that cupyx's matrices and solvers call: cuSPARSE, cuBLAS, cuSOLVER and a few kernels."""

import ctypes
import importlib
import warnings
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse

from .arrays import kernel, placed, reached
from .devices import note


def _to_scipy(matrix):
    if matrix.format == "coo":
        arrays = matrix.data, (matrix.row, matrix.col)
    else:
        arrays = matrix.data, matrix.indices, matrix.indptr
    return getattr(scipy.sparse, f"{matrix.format}_array")(reached(arrays), matrix.shape)


def _from_scipy(matrix, **flags):
    kind = getattr(importlib.import_module("cupyx.scipy.sparse"), f"{matrix.format}_matrix")
    names = ("data", "row", "col") if matrix.format == "coo" else ("data", "indices", "indptr")
    note("launches")
    return kind._from_parts(*(placed(getattr(matrix, name).copy()) for name in names), matrix.shape, **flags)


def _sum(a, b, alpha=1, beta=1):
    return _from_scipy(alpha * _to_scipy(a) + beta * _to_scipy(b), has_canonical_format=True)


def _converter(layout):
    return lambda matrix, *buffers: _from_scipy(_to_scipy(matrix).asformat(layout))


def _product(matrix, x, transa=False):
    if not (matrix.has_canonical_format and x.flags.f_contiguous):
        raise ValueError("cuSPARSE needs a canonical matrix and a contiguous array")
    note("transposed products" if transa else "products")
    matrix = _to_scipy(matrix)
    return kernel((matrix.T if transa else matrix).dot)(x)


def _product_into(handle, operation, alpha, matrix, x, beta, y, *workspace):
    """cupyx's solvers call cuSPARSE with no checks of their own."""
    if x.dtype != matrix.dtype:
        raise TypeError(f"cuSPARSE would read {x.dtype} as {matrix.dtype}")
    y[...] = _product(matrix, x)


_DESCRIPTOR = SimpleNamespace(create=lambda described=None: SimpleNamespace(desc=described))
CUSPARSE = {
    "spmv": _product,
    "spmm": _product,
    "csrgeam2": _sum,
    **dict.fromkeys(("csr2dense", "csc2dense"), lambda matrix: placed(_to_scipy(matrix).toarray(order="F"))),
    "coosort": lambda matrix, order: None,  # the conversion that follows sorts
    **dict.fromkeys(("coo2csr", "csc2csrEx2"), _converter("csr")),
    **dict.fromkeys(("coo2csc", "csr2cscEx2"), _converter("csc")),
    **dict.fromkeys(("csr2coo", "csc2coo"), _converter("coo")),
    **dict.fromkeys(("MatDescriptor", "SpMatDescriptor", "DnVecDescriptor"), _DESCRIPTOR),
}
RAW_CUSPARSE = {
    "CUSPARSE_OPERATION_NON_TRANSPOSE": 0,
    "CUSPARSE_MV_ALG_DEFAULT": 0,
    "spMV_bufferSize": lambda *args: 0,
    "spMV": _product_into,
}


def _raw_gemv(dtype):
    """y = alpha op(A) x + beta y on addresses, for a contiguous A."""

    def at(address, count):
        return np.ctypeslib.as_array(
            ctypes.cast(address, ctypes.POINTER(ctypes.c_byte)), (count * np.dtype(dtype).itemsize,)
        ).view(dtype)

    def gemv(handle, is_adjoint, rows, columns, alpha, a, leading, x, x_stride, beta, y, y_stride):
        note("launches")
        matrix = at(a, rows * columns).reshape((rows, columns), order="F")
        matrix = matrix.conj().T if is_adjoint else matrix
        target, (alpha,), (beta,) = at(y, len(matrix)), at(alpha, 1), at(beta, 1)
        product = alpha * matrix.dot(at(x, matrix.shape[1]))
        target[:] = product + beta * target if beta else product

    return gemv


def _length(x, out=None):
    length = kernel(np.linalg.norm)(x)
    if out is not None:
        out[...] = length
    return length


CUBLAS = {"dotc": kernel(np.vdot), "nrm2": _length}
RAW_CUBLAS = {
    "CUBLAS_OP_N": 0,
    "CUBLAS_OP_C": 2,
    "sgemv": _raw_gemv(np.float32),
    "dgemv": _raw_gemv(np.float64),
    "cgemv": _raw_gemv(np.complex64),
    "zgemv": _raw_gemv(np.complex128),
}


@kernel
def inv(matrix):
    """A singular matrix gives inf and NaN, and no error."""
    with warnings.catch_warnings(action="ignore"):
        factors = scipy.linalg.lu_factor(matrix, check_finite=False)
    return scipy.linalg.lu_solve(factors, np.eye(len(matrix), dtype=matrix.dtype), check_finite=False)


# The kernels that cupyx writes in CUDA C, by their names less the prefix


def _rows_in_order(compare):
    def check(starts, indices, size):
        rows = np.repeat(np.arange(size), np.diff(starts))
        is_wrong = ~compare(indices[:-1], indices[1:]) & (rows[:-1] == rows[1:])
        return np.bincount(rows[1:][is_wrong], minlength=size) == 0

    return check


def _starts_a_new_entry(rows, columns, size):
    is_new = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    return np.concatenate(([False], is_new)).astype(rows.dtype)


def _merge_entries(values, rows, columns, places, new_values, new_rows, new_columns):
    np.add.at(new_values, places, values)
    new_rows[places], new_columns[places] = rows, columns
    return ()


def _merge_complex_entries(real, imaginary, rows, columns, places, new_real, new_imaginary, *new_indices):
    np.add.at(new_imaginary, places, imaginary)
    return _merge_entries(real, rows, columns, places, new_real, *new_indices)


def _diagonals_to_columns(length, offsets, height, width, values):
    columns = np.arange(length, dtype=offsets.dtype)
    rows = columns - offsets
    return rows, (rows >= 0) & (rows < height) & (columns < width) & (values != 0)


_KERNELS = {
    "has_sorted_indices": _rows_in_order(np.less_equal),
    "has_canonical_format": _rows_in_order(np.less),
    "coo_sum_duplicates_diff": _starts_a_new_entry,
    "coo_sum_duplicates_assign": _merge_entries,
    "coo_sum_duplicates_assign_complex": _merge_complex_entries,
    "dia_tocsc": _diagonals_to_columns,
}


class Kernel:
    """cupyx defines many when it is imported. Only a call needs one to exist."""

    def __init__(self, *source, name=None, **options):
        self.name = name or (source[3] if len(source) > 3 else "with no name")

    def __call__(self, *args, **options):
        name = self.name.removeprefix("cupyx_scipy_sparse_")
        if name not in _KERNELS:
            raise NotImplementedError(f"the stand-in for CuPy lacks the kernel {self.name}")
        return kernel(_KERNELS[name])(*args, **options)
