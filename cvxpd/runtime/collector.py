"""Pausing Python's cyclic garbage collector.

Compiling makes thousands of small objects and next to no cycles. Each collection that they set off finds nothing, and a
full one goes through everything that the process holds.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def no_collections() -> Iterator[None]:
    """Only a caller that found the collector on turns it on again, so uses may nest, or overlap in threads."""
    if not gc.isenabled():
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        gc.enable()
