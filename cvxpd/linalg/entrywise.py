"""Formulas and comparisons that take one pass over whole arrays, where NumPy would take several or be slow to call."""

from typing import Any

import cython
import numpy as np
import scipy.sparse as sp
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Vectorised
from cython.cimports.libc.string import memcmp

cnp.import_array()

#: Arrays are compared so many entries at a time, which vectorises and still ends soon after a difference.
STRETCH = cython.declare(Size, 512)


def same(first: Any, second: Any) -> bool:
    """Equality of numbers, arrays, sparse matrices, operators and tuples of them."""
    return _same(first, second)


def as_slice(index: Any) -> Any:
    """The same positions as a slice if they are consecutive, so that indexing makes no copy."""
    size: Size = len(index)
    if not size or index.item(size - 1) - index.item(0) != size - 1:
        return index
    array: cnp.ndarray = cnp.PyArray_FROM_OTF(index, cnp.NPY_INTP, cnp.NPY_ARRAY_IN_ARRAY)
    positions = cython.cast(Indices, cnp.PyArray_DATA(array))
    for k in range(size):
        if positions[k] != positions[0] + k:
            return index
    return slice(positions[0], positions[0] + size)


@cython.cfunc
def _same(first: Any, second: Any) -> cython.bint:
    if first is second or type(first) is not type(second):
        return first is second
    if cnp.PyArray_CheckExact(first):
        return _same_arrays(first, second)
    if isinstance(first, tuple):
        size: Size = len(first)
        alike: Size = 0
        while alike < size == len(second) and _same(first[alike], second[alike]):
            alike += 1
        return alike == size == len(second)
    if isinstance(first, (int, float, str)):
        return first == second
    if hasattr(first, "equals"):
        return first.equals(second)
    if sp.issparse(first):
        return _same(_sparse_parts(first), _sparse_parts(second))
    return np.array_equal(first, second)


@cython.cfunc
def _sparse_parts(matrix: Any) -> tuple:
    return matrix.shape, matrix.indptr, matrix.indices, matrix.data


@cython.cfunc
def _same_arrays(first: cnp.ndarray, second: cnp.ndarray) -> cython.bint:
    if not cnp.PyArray_SAMESHAPE(first, second):
        return False
    in_c_order = cnp.PyArray_ISCARRAY_RO(first) and cnp.PyArray_ISCARRAY_RO(second)
    in_one_order = in_c_order or (cnp.PyArray_ISFARRAY_RO(first) and cnp.PyArray_ISFARRAY_RO(second))
    if in_one_order and cnp.PyArray_TYPE(first) == cnp.PyArray_TYPE(second):
        ours, theirs = cnp.PyArray_DATA(first), cnp.PyArray_DATA(second)
        if cnp.PyArray_TYPE(first) == cnp.NPY_DOUBLE:
            return _same_doubles(cython.cast(Vector, ours), cython.cast(Vector, theirs), cnp.PyArray_SIZE(first))
        if cnp.PyArray_ISINTEGER(first) or cnp.PyArray_TYPE(first) == cnp.NPY_BOOL:
            return memcmp(ours, theirs, cnp.PyArray_NBYTES(first)) == 0
    return np.array_equal(first, second)


@cython.cfunc
@cython.exceptval(check=False)
def _same_doubles(first: Vector, second: Vector, size: Size) -> cython.bint:
    start: Size = 0
    differences: Size = 0
    while start < size and not differences:
        _count_differences(first + start, second + start, min(STRETCH, size - start), cython.address(differences))
        start += STRETCH
    return not differences


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _count_differences(first: Vector, second: Vector, size: Size, result: Indices) -> Vectorised:
    differences: Size = 0
    for i in range(size):
        differences += first[i] != second[i]
    result[0] = differences
