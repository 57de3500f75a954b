"""Stopping glibc from returning freed memory to the system during a solve.

Otherwise each iteration would pay page faults for its temporary vectors. Other allocators, and a glibc that the user
has configured, are left alone.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np

#: `mallopt`'s M_TRIM_THRESHOLD, the free memory that it keeps, and M_MMAP_THRESHOLD, the size from which it uses mmap.
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3
#: glibc itself raises the second to this, and the first to twice this, in any program that frees such an array.
LARGEST_BLOCK = 32 << 20


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    if (configure := _mallopt()) is None:
        yield
        return
    try:
        configure(TRIM_THRESHOLD, 2**31 - 1)
        yield
    finally:
        configure(TRIM_THRESHOLD, 2 * LARGEST_BLOCK)


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    """glibc's `mallopt`, with the thresholds raised. None if the allocator is to be left alone."""
    if any(name.startswith(("MALLOC_TRIM", "MALLOC_MMAP", "GLIBC_TUNABLES")) for name in os.environ):
        return None
    with suppress(AttributeError, ValueError, OSError, MemoryError):
        if not os.confstr("CS_GNU_LIBC_VERSION"):
            return None
        configure = ctypes.CDLL(None).mallopt
        if configure(MMAP_THRESHOLD, LARGEST_BLOCK):
            configure(TRIM_THRESHOLD, 2 * LARGEST_BLOCK)
            np.empty(LARGEST_BLOCK - (1 << 20), np.uint8)  # NumPy asks for huge pages, which later vectors inherit.
            return configure
    return None
