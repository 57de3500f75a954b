"""Telling quickly which arrays have changed or are finite, and which of many keys are equal."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.canon.comparison import Key, Keys
from cython.cimports.cvxpd.core.c import Indices, Size, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, index_data
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.string import memcpy

from cvxpd.linalg.entrywise import same

cnp.import_array()


def shared(new: Any, old: Any) -> Any:
    """`old` if it is equal to `new`. Otherwise `new`, or if both are tuples, a tuple of their shared items."""
    if new is old or type(new) is not type(old):
        return new
    if cnp.PyArray_Check(new):
        return old if same(new, old) else new
    if type(new) is not tuple:
        return old if new == old else new
    if len(new) != len(old):
        return new
    items, changed = [], False
    for k in range(len(new)):
        item = shared(new[k], old[k])
        items.append(item)
        changed = changed or item is not old[k]
    return tuple(items) if changed else old


def all_finite(values: Any) -> bool:
    values = as_doubles(values)
    count: Size = values.size
    entries = data(values, count)
    k: Size = 0
    while k < count and isfinite(entries[k]):
        k += 1
    return k == count


def hashed(state: Any, values: Any) -> Any:
    """Each 64-bit state with the value at its place mixed in. Both arrays have the same size."""
    keys, values = np.array(state, np.uint64, order="C"), as_doubles(values)
    count: Size = keys.size
    bits, entries = cython.cast(Keys, cnp.PyArray_DATA(keys)), data(values, count)
    for k in range(count):
        bits[k] = _mixed(bits[k] ^ bits_of(entries[k]))
    return keys


def first_equal(keys: Any) -> Any:
    """For each 64-bit key, the position of the first that equals it."""
    keys = np.ascontiguousarray(keys, np.uint64)
    count: Size = keys.size
    first = np.empty(count, np.intp)
    find_first_equal(cython.cast(Keys, cnp.PyArray_DATA(keys)), count, index_data(first, count))
    return first


def find_first_equal(keys: Keys, count: Size, first: Indices) -> Void:
    """By a hash table with linear probing, which is at most half full. A slot holds a position plus one."""
    size: Size = 2
    while size < 2 * count:
        size *= 2
    table = cnp.PyArray_ZEROS(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(size)), cnp.NPY_INTP, 0)
    slots = index_data(table, size)
    for k in range(count):
        slot: Size = _mixed(keys[k]) & (size - 1)
        while slots[slot] and keys[slots[slot] - 1] != keys[k]:
            slot = (slot + 1) & (size - 1)
        if not slots[slot]:
            slots[slot] = k + 1
        first[k] = slots[slot] - 1


def bits_of(value: float) -> Key:
    """The same for both zeros."""
    bits: Key = 0
    if value != 0:
        memcpy(cython.address(bits), cython.address(value), 8)
    return bits


@cython.cfunc
@cython.exceptval(check=False)
def _mixed(bits: Key) -> Key:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> 30)) * FIRST_FACTOR
    bits = (bits ^ (bits >> 27)) * SECOND_FACTOR
    return bits ^ (bits >> 31)


FIRST_FACTOR = cython.declare(Key, 0xBF58476D1CE4E5B9)
SECOND_FACTOR = cython.declare(Key, 0x94D049BB133111EB)
