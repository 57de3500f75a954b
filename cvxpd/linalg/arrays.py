"""Array types, and the few array helpers that every layer uses."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxpd.linalg.entrywise import along as along
from cvxpd.linalg.entrywise import as_slice as as_slice
from cvxpd.linalg.entrywise import largest as largest

Array = NDArray[Any]
Index = Array | slice
Matrix = Any  # A NumPy array or a SciPy CSR array.


def as_array(matrix: Matrix) -> Array:
    """A sparse matrix as an array. Anything else is returned as it is."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def clipped(values: Any, lower: Any, upper: Any) -> Any:
    """`np.clip`, but several times as quick on short arrays."""
    return np.minimum(np.maximum(values, lower), upper)


def one_if_alike(values: Array) -> Array | float:
    """The common value if all entries are equal, since a number is quicker to read. Otherwise the array."""
    return values[0] if values.size and values[0] == values[-1] and (values == values[0]).all() else values


def join(pieces: list[Array], dtype: type = float) -> Array:
    """Concatenation that accepts no pieces and does not copy a single one."""
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate(pieces) if pieces else np.zeros(0, dtype)


def copy_lower(source: Array, target: Array, strip: int = 128) -> None:
    """Copy the lower triangle, and little more, between square matrices in Fortran order."""
    for start in range(0, len(source), strip):
        target[start:, start : start + strip] = source[start:, start : start + strip]
