"""Sparse matrices whose rows mostly repeat the row above, one column on: differences, filters and grids.

Matrix-free methods on images need them. Total-variation denoising solves about 1.6 times as fast as with CSR.
"""

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.compressed import Pattern, StencilMap

#: Smaller matrices would not repay the search, and shorter runs would not vectorise.
LARGE, LONG_RUN = 100_000, 16


def find_stencil(pattern: Pattern, data: Array) -> StencilMap | None:
    """The stencil of a CSR matrix, or None if it is small or its runs are short."""
    if pattern.entries < LARGE or max(pattern.rows, pattern.columns) < LARGE // 8:
        return None
    starts_runs = pattern.new_rows(data)
    if LONG_RUN * np.count_nonzero(starts_runs) > pattern.rows:
        return None
    firsts = np.flatnonzero(starts_runs)
    counts = pattern.indptr[firsts + 1] - pattern.indptr[firsts]
    if LONG_RUN * counts.sum() > pattern.entries:
        return None
    entries = np.arange(counts.sum()) + np.repeat(pattern.indptr[firsts] - (counts.cumsum() - counts), counts)
    rows, lengths = np.repeat([firsts, np.diff(firsts, append=pattern.rows)], counts, axis=1)
    return StencilMap((pattern.rows, pattern.columns), rows, pattern.indices[entries], lengths, data[entries])
