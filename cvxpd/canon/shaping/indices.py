"""Small helpers for index arrays."""

from functools import lru_cache

import numpy as np

from cvxpd.linalg.arrays import Array, join


def sums(places: Array, values: Array, size: int) -> Array:
    """The total of the values in each place. Unlike `bincount`, it gives floats even if there are none."""
    return np.bincount(places, values, size) if values.size else np.zeros(size)


def distinct(indices: list[Array]) -> Array:
    """The numbers that occur, in order."""
    return np.bincount(join(indices)).nonzero()[0]


def probe(size: int) -> Array:
    """A fixed random vector, with which different rows almost surely have different products."""
    return _probe(1 << max(size.bit_length(), 10))[:size]


@lru_cache(maxsize=8)
def _probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)
