"""The tape's arrays of numbers and values, made without NumPy's general machinery, which costs more than they do."""

from typing import Any

import cython
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Size
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.core.vectors import copy, fill
from cython.cimports.libc.stdint import int32_t
from cython.cimports.libc.string import memcpy

cnp.import_array()


def numbered(first: Size, shape: Any) -> Any:
    """Consecutive 32-bit integers in this shape."""
    count: Size = 1
    for length in shape:
        count *= length
    numbers = _integers(count)
    number = cython.cast(cython.pointer(int32_t), cnp.PyArray_DATA(numbers))
    for k in range(count):
        number[k] = first + k
    return numbers if len(shape) == 1 else cnp.PyArray_Reshape(numbers, shape)


def joined_pieces(pieces: list) -> tuple[Any, Any, Any]:
    """The rows, columns and values of the pieces, end to end. A piece may have one value for all its entries."""
    count: Size = 0
    for piece in pieces:
        count += piece[1].size
    rows, columns, values = _integers(count), _integers(count), empty(count)
    value = data(values, count)
    start: Size = 0
    for piece in pieces:
        size: Size = piece[1].size
        _copy_integers(piece[0], rows, start, size)
        _copy_integers(piece[1], columns, start, size)
        if isinstance(piece[2], float):
            fill(value + start, size, piece[2])
        else:
            given = as_doubles(piece[2])
            copy(data(given, size), value + start, size)
        start += size
    return rows, columns, values


@cython.cfunc
def _integers(count: Size) -> Any:
    return cnp.PyArray_EMPTY(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(count)), cnp.NPY_INT32, 0)


@cython.cfunc
def _copy_integers(source: Any, target: Any, start: Size, size: Size) -> Any:
    source = cnp.PyArray_FROM_OTF(source, cnp.NPY_INT32, cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST)
    if cnp.PyArray_SIZE(source) != size:
        raise ValueError("The rows and columns of a matrix's entries differ in length.")
    memcpy(cython.cast(cython.p_char, cnp.PyArray_DATA(target)) + 4 * start, cnp.PyArray_DATA(source), 4 * size)
