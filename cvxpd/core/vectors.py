"""Loops over vectors that several modules need. None takes the interpreter lock."""

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, bits_of
from cython.cimports.cvxpd.core.vectors import InnerLoop, Loop
from cython.cimports.libc.stdint import INT64_MAX, int64_t
from cython.cimports.libc.string import memcpy

cnp.import_array()


def dot(first: Vector, second: Vector, size: Size) -> float:
    total = 0.0
    _dot(first, second, size, cython.address(total))
    return total


def largest(values: Vector, size: Size) -> float:
    """The maximum norm: zero for an empty vector, and NaN if any entry is NaN."""
    bits: int64_t = 0
    _largest_bits(values, size, cython.address(bits))
    found = 0.0
    memcpy(cython.address(found), cython.address(bits), cython.sizeof(cython.double))
    return found


def add_multiple(factor: float, x: Vector, y: Vector, size: Size) -> None:
    """y += factor * x."""
    _add_multiple(factor, x, y, size)


def exp_into(x: Vector, y: Vector, size: Size) -> None:
    """y = exp(x) by NumPy's own loop, which takes several entries at once. y may be x."""
    _run(EXP, x, y, size)


def log_into(x: Vector, y: Vector, size: Size) -> None:
    """The same for log(x)."""
    _run(LOG, x, y, size)


def select(values: Vector, size: Size, rank: Size) -> float:
    """The entry that sorting would put at this place, by Hoare's method. It reorders the values."""
    first: Size = 0
    last: Size = size - 1
    while first < last:
        a, b, c = values[first], values[(first + last) // 2], values[last]
        pivot = max(min(a, b), min(max(a, b), c))
        low, high = first, last
        while low <= high:
            while values[low] < pivot:
                low += 1
            while values[high] > pivot:
                high -= 1
            if low <= high:
                values[low], values[high] = values[high], values[low]
                low, high = low + 1, high - 1
        if rank <= high:
            last = high
        elif rank >= low:
            first = low
        else:
            break
    return values[rank]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _dot(first: Vector, second: Vector, size: Size, result: Vector) -> Vectorised:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    result[0] = total


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _add_multiple(factor: float, x: Vector, y: Vector, size: Size) -> Vectorised:
    for i in range(size):
        y[i] += factor * x[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _largest_bits(values: Vector, size: Size, result: cython.pointer[int64_t]) -> Vectorised:
    """Without its sign a double is ordered as its bits are, with NaN above infinity, and integer maxima vectorise."""
    found: int64_t = 0
    for i in range(size):
        found = max(found, bits_of(values[i]) & INT64_MAX)
    result[0] = found


@cython.cfunc
def _loop_of(ufunc: cnp.ufunc) -> Loop:
    number: Size = cython.cast(object, ufunc).types.index("d->d")
    return Loop(cython.cast(InnerLoop, cython.cast(cython.p_void, ufunc.functions[number])), ufunc.data[number])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _run(loop: Loop, x: Vector, y: Vector, size: Size) -> cython.void:
    arrays = cython.declare(cython.p_char[2])
    strides = cython.declare(Size[2])
    arrays[0], arrays[1] = cython.cast(cython.p_char, x), cython.cast(cython.p_char, y)
    strides[0] = strides[1] = cython.sizeof(cython.double)
    loop.function(arrays, cython.address(size), strides, loop.data)


EXP = cython.declare(Loop, _loop_of(np.exp))
LOG = cython.declare(Loop, _loop_of(np.log))
