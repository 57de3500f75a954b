"""Formulas and comparisons that take one pass over whole arrays, where NumPy would take several or be slow to call."""

from typing import Any

import cython
import numpy as np
import scipy.sparse as sp
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core import vectors
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Vectorised
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.linalg.entrywise import Formula, Operands
from cython.cimports.libc.string import memcmp

from cvxpd.runtime import parallel

cnp.import_array()

#: Arrays are compared so many entries at a time, which vectorises and still ends soon after a difference.
STRETCH = cython.declare(Size, 512)
#: From LONG entries on, a formula lets other threads run. A very long one uses several.
LONG = cython.declare(Size, 10_000)


def along(start: Any, end: Any, share: float) -> Any:
    """start + share * (end - start)."""
    return _evaluated(_along, start, end, end, share, 0.0)


def anchored(old: Any, new: Any, anchor: Any, relaxation: float, share: float) -> Any:
    """(1 - share) * along(old, new, relaxation) + share * anchor."""
    return _evaluated(_anchored, old, new, anchor, relaxation, share)


def minus_multiples(vector: Any, a: float, first: Any, b: float, second: Any) -> Any:
    """vector - a * first - b * second."""
    return _evaluated(_minus_multiples, vector, first, second, a, b)


def inner_over(first: Any, second: Any, divisors: Any) -> float:
    """sum(first * second / divisors)."""
    first, second, divisors = as_doubles(first), as_doubles(second), as_doubles(divisors)
    size: Size = first.size
    u, v, d, total = data(first, size), data(second, size), data(divisors, size), 0.0
    with cython.nogil:
        _inner_over(u, v, d, size, cython.address(total))
    return total


def largest(values: Any) -> float:
    """The maximum norm: zero for an empty array, and NaN if any entry is NaN."""
    is_real = cnp.PyArray_CheckExact(values) and cnp.PyArray_TYPE(values) == cnp.NPY_DOUBLE
    values = values if is_real else np.asarray(np.abs(values), float)
    entries: cnp.ndarray = as_doubles(values.T if cnp.PyArray_IS_F_CONTIGUOUS(values) and values.ndim > 1 else values)
    return vectors.largest(cython.cast(Vector, cnp.PyArray_DATA(entries)), cnp.PyArray_SIZE(entries))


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
def _evaluated(formula: Formula, first: Any, second: Any, third: Any, a: float, b: float) -> Any:
    """The formula's result for vectors of one length, as a new array."""
    first, second, third = as_doubles(first), as_doubles(second), as_doubles(third)
    size: Size = len(first)
    result = empty(size)
    given = Operands(data(first, size), data(second, size), data(third, size), data(result, size), a, b)
    if size < LONG:
        formula(given, 0, size)
        return result
    evaluation: _Evaluation = _Evaluation()
    evaluation.formula, evaluation.given, evaluation.arrays = formula, given, (first, second, third, result)
    parallel.in_parts(evaluation, size, size)
    return result


@cython.cclass
class _Evaluation:
    formula: Formula
    given: Operands
    #: Those behind the operands. After Ctrl-C a thread may still be at work when the caller has let go of them.
    arrays: tuple

    def __call__(self, start: Size, stop: Size) -> None:
        with cython.nogil:
            self.formula(self.given, start, stop)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _along(given: Operands, start: Size, stop: Size) -> cython.void:
    for i in range(start, stop):
        given.result[i] = given.first[i] + given.a * (given.second[i] - given.first[i])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _anchored(given: Operands, start: Size, stop: Size) -> cython.void:
    for i in range(start, stop):
        relaxed = given.first[i] + given.a * (given.second[i] - given.first[i])
        given.result[i] = (1 - given.b) * relaxed + given.b * given.third[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _minus_multiples(given: Operands, start: Size, stop: Size) -> cython.void:
    for i in range(start, stop):
        given.result[i] = given.first[i] - given.a * given.second[i] - given.b * given.third[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _inner_over(first: Vector, second: Vector, divisors: Vector, size: Size, result: Vector) -> Vectorised:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i] / divisors[i]
    result[0] = total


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
