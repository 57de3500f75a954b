"""Freed vectors stay at hand during a solve.

glibc gives them back to the system, so that each iteration would pay page faults for its temporaries. Other allocators,
and a glibc that the user has configured, are left alone.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np

#: The numbers of glibc's settings: the free memory that it keeps, and the size from which a block is mapped alone.
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3
#: It raises the second to this by itself, and the first to twice this, in any program that frees such an array.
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
    if any(name.startswith(("MALLOC_TRIM", "MALLOC_MMAP", "GLIBC_TUNABLES")) for name in os.environ):
        return None
    with suppress(AttributeError, ValueError, OSError, MemoryError):
        if os.confstr("CS_GNU_LIBC_VERSION") and (configure := ctypes.CDLL(None).mallopt)(
            MMAP_THRESHOLD, LARGEST_BLOCK
        ):
            configure(TRIM_THRESHOLD, 2 * LARGEST_BLOCK)
            np.empty(LARGEST_BLOCK - (1 << 20), np.uint8)  # NumPy asks for huge pages, which later vectors inherit.
            return configure
    return None
