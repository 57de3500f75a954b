"""What kernels may call besides NumPy and each other. The compiler has its own version of each."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided


def largest(values: Any) -> float:
    """The maximum norm: zero for an empty array, NaN if any entry is NaN."""
    return float(np.abs(values).max()) if values.size else 0.0


def total(values: Any) -> float:
    return float(values.sum())


def subtract_product(
    c: Any, c_step: int, kept: float, a: Any, a_step: int, b: Any, b_step: int, m: int, n: int, k: int
) -> None:
    """C <- kept C - A B', where C is m by n. Each matrix is stored by columns, which start a step apart."""
    C, A, B = (
        as_strided(array, shape, (array.itemsize, array.itemsize * step))
        for array, step, shape in ((c, c_step, (m, n)), (a, a_step, (m, k)), (b, b_step, (n, k)))
    )
    C[:] = (kept * C if kept else 0.0) - A @ B.T
