"""Checks on index arrays, made once where they enter, because the compiled loops that use them make none.

That holds for SciPy's loops too: it checks only the lengths of a sparse matrix's arrays, and only on construction.
"""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix

#: Rows, columns and entries are numbered with signed 32-bit integers.
INDEX_LIMIT = 2**31 - 1


def check_count(count: int, what: str) -> None:
    """Raises ValueError if so many things cannot be numbered with 32 bits."""
    if count >= INDEX_LIMIT:
        raise ValueError(f"The model is too large: it needs {count:,} {what}, and the limit is {INDEX_LIMIT - 1:,}.")


def check_structure(matrix: Matrix, what: str = "A sparse matrix") -> None:
    """Raises ValueError unless the arrays of a sparse matrix, in any format, agree with each other and with its shape.

    Indices may be unsorted or repeated. Unlike SciPy's `check_format`, this changes nothing in the matrix.
    """
    if fault := _FAULT_FINDERS[matrix.format](matrix):
        raise ValueError(
            f"{what} of shape {matrix.shape} in {matrix.format.upper()} format is malformed: {fault}. "
            "Check the arrays that it was built from, and any later change to them."
        )


def canonical_csr(matrix: Matrix) -> Matrix:
    """A well-formed 2-D sparse matrix as a CSR array with sorted indices and no duplicates. Stored zeros are kept.

    Many SciPy methods, even `abs` and `astype`, first sort their argument in place. On this form that changes nothing,
    so its arrays can be shared. They are the argument's arrays if that has the form already.
    """
    rows = matrix.tocsr()
    # A new object, because `has_canonical_format` is cached, and is not reset when the indices are changed.
    result = sp.csr_array((rows.data, rows.indices, rows.indptr), rows.shape)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def _in_range(indices: Array, size: int) -> bool:
    if indices.dtype.kind not in "iu" or not indices.size:
        return not indices.size
    # Read as unsigned, a negative index is larger than any valid one, so a single pass finds both faults.
    if indices.dtype == np.int32 and size <= INDEX_LIMIT:
        return int(indices.view(np.uint32).max()) < size
    return int(indices.min()) >= 0 and int(indices.max()) < size


def _compressed_fault(matrix: Matrix) -> str | None:
    """For CSR, CSC and BSR."""
    indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
    if indptr.ndim != 1 or indices.ndim != 1 or data.ndim != (3 if matrix.format == "bsr" else 1):
        return "indptr, indices or data has the wrong number of dimensions"
    rows, columns = matrix.shape if matrix.ndim == 2 else (1, *matrix.shape)
    if matrix.format == "bsr":
        block_height, block_width = data.shape[1:]
        if not (block_height and block_width) or rows % block_height or columns % block_width:
            return "its blocks do not divide its shape"
        rows, columns = rows // block_height, columns // block_width
    major, minor = (columns, rows) if matrix.format == "csc" else (rows, columns)
    if indptr.dtype.kind != "i" or indices.dtype.kind != "i":
        return "indptr and indices must hold signed integers"
    if indptr.size != major + 1:
        return f"indptr has {indptr.size} entries, not {major + 1}"
    if indptr[0] != 0 or np.count_nonzero(indptr[1:] < indptr[:-1]):
        return "indptr must start at 0 and never decrease"
    if not indptr[-1] <= indices.size == len(data):
        return f"indptr ends at {indptr[-1]}, but there are {indices.size} indices and {len(data)} values"
    return None if _in_range(indices[: indptr[-1]], minor) else f"an index is outside the range from 0 to {minor - 1}"


def _coordinate_fault(matrix: Matrix) -> str | None:
    if len(matrix.coords) != matrix.ndim or any(indices.shape != (matrix.data.size,) for indices in matrix.coords):
        return "its coordinates and its values differ in length"
    for axis, (indices, size) in enumerate(zip(matrix.coords, matrix.shape)):
        if not _in_range(indices, size):
            return f"an index along axis {axis} is outside the range from 0 to {size - 1}"
    return None


def _list_fault(matrix: Matrix) -> str | None:
    height, width = matrix.shape
    if len(matrix.rows) != height or list(map(len, matrix.rows)) != list(map(len, matrix.data)):
        return "its rows and its values differ in length"
    if any(min(columns) < 0 or max(columns) >= width for columns in matrix.rows if columns):
        return f"an index is outside the range from 0 to {width - 1}"
    return None


def _diagonal_fault(matrix: Matrix) -> str | None:
    if matrix.data.ndim != 2 or matrix.offsets.shape != matrix.data.shape[:1]:
        return "its offsets and its diagonals differ in number"
    return "an offset is repeated" if np.unique(matrix.offsets).size < matrix.offsets.size else None


_FAULT_FINDERS = {
    **dict.fromkeys(("csr", "csc", "bsr"), _compressed_fault),
    "coo": _coordinate_fault,
    "lil": _list_fault,
    "dia": _diagonal_fault,
    "dok": lambda matrix: None,  # Its keys go through COO's constructor, which checks them.
}
