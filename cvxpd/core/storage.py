"""Where NumPy's arrays become C pointers. Each one's type, layout and length is checked here, since no loop checks."""

from typing import Any

import cython
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Indices, Marks, Size, Vector
from cython.cimports.libc.string import memcpy

cnp.import_array()


def empty(size: Size) -> Any:
    return cnp.PyArray_EMPTY(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(size)), cnp.NPY_DOUBLE, 0)


def zeros(size: Size) -> Any:
    return _zeros(size, cnp.NPY_DOUBLE)


def copied(values: Vector, size: Size) -> Any:
    array = empty(size)
    memcpy(data(array, size), values, size * cython.sizeof(cython.double))
    return array


def as_doubles(values: Any) -> Any:
    """The values as an array of doubles in C order, which is the argument itself if that is one."""
    return _converted(values, cnp.NPY_DOUBLE)


def data(array: Any, size: Size) -> Vector:
    """The entries of an array of so many doubles in C order. They last as long as the caller keeps the array."""
    return cython.cast(Vector, _entries(array, cnp.NPY_DOUBLE, size))


def index_data(array: Any, size: Size) -> Indices:
    return cython.cast(Indices, _entries(array, cnp.NPY_INTP, size))


def mark_data(array: Any, size: Size) -> Marks:
    return cython.cast(Marks, _entries(array, cnp.NPY_BOOL, size))


class Storage:
    """The base of a class that has pointers. It keeps the arrays behind them for as long as it lives."""

    def _keep(self, array: Any) -> Any:
        if self._held is None:
            self._held: list[Any] = []
        self._held.append(array)
        return array

    def new_vector(self, size: Size) -> Vector:
        """Zeros, as are the two below."""
        return data(self._keep(zeros(size)), size)

    def new_indices(self, size: Size) -> Indices:
        return index_data(self._keep(_zeros(size, cnp.NPY_INTP)), size)

    def new_marks(self, size: Size) -> Marks:
        return mark_data(self._keep(_zeros(size, cnp.NPY_BOOL)), size)

    def new_scratch(self, size: Size) -> Vector:
        """A vector that is written before it is read. It takes no time, and no memory until then."""
        return data(self._keep(empty(size)), size)

    def hold(self, values: Any, size: Size) -> Vector:
        """So many values in C order. They are copied only if their type or layout is another."""
        return data(self._keep(as_doubles(values)), size)

    def hold_indices(self, values: Any, size: Size, bound: Size) -> Indices:
        """Raises ValueError unless 0 <= index < bound."""
        indices = index_data(self._keep(_converted(values, cnp.NPY_INTP)), size)
        for k in range(size):
            if not 0 <= indices[k] < bound:
                raise ValueError(f"The index {indices[k]} is outside a vector of {bound} entries.")
        return indices

    def hold_marks(self, values: Any, size: Size) -> Marks:
        return mark_data(self._keep(_converted(values, cnp.NPY_BOOL)), size)


@cython.cfunc
def _zeros(size: Size, kind: cython.int) -> Any:
    return cnp.PyArray_ZEROS(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(size)), kind, 0)


@cython.cfunc
def _fits(array: Any, kind: cython.int) -> cython.bint:
    if not cnp.PyArray_Check(array):
        return False
    checked = cython.cast(cnp.ndarray, array)
    found = cnp.PyArray_TYPE(checked)
    return (found == kind or cnp.PyArray_EquivTypenums(found, kind)) and cnp.PyArray_ISCARRAY_RO(checked)


@cython.cfunc
def _converted(values: Any, kind: cython.int) -> Any:
    return values if _fits(values, kind) else cnp.PyArray_FROM_OTF(values, kind, cnp.NPY_ARRAY_IN_ARRAY)


@cython.cfunc
def _entries(array: Any, kind: cython.int, size: Size) -> cython.p_void:
    if not _fits(array, kind):
        raise TypeError(f"A contiguous array of {cnp.PyArray_DescrFromType(kind)} is needed here.")
    checked = cython.cast(cnp.ndarray, array)
    if cnp.PyArray_SIZE(checked) != size:
        raise ValueError(f"An array of {size} entries is needed here, but this one has {array.size}.")
    return cnp.PyArray_DATA(checked)
