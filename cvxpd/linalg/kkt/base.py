"""The interface of the solvers of ADMM's KKT system, for an m by n matrix K.

    (P + diag(h)) x + K'y = p
              K x - e * y = q         with h and e positive

Under a scaling T of (x, z), K and P are those of the scaled variables: T_z K T_x^-1, and T_x^-T P T_x^-1. A `layout` is
a scaling that says only where the blocks are and of what kind: every scaling that is given later must be laid out like
it.
"""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data
from cython.cimports.cvxpd.core.vectors import copy

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling


class KKTSolver(Storage):
    """A compiled subclass overrides `refactor` and `solve_in_place`, and one in NumPy `factor` and `solve`."""

    def __init__(self, shape: tuple[int, int], layout: Scaling = IDENTITY) -> None:
        self.m, self.n = shape
        if layout.least_length > self.n + self.m:
            raise ValueError(f"The scaling needs a vector of {layout.least_length} entries, not {self.n + self.m}.")
        #: That of the latest factorisation. Its maps must not change until the next.
        self.scaling = layout

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        """Prepares for these diagonals and this scaling. Raises LinAlgError if that fails."""
        h, e = as_doubles(h), as_doubles(e)
        on_x, on_rows = data(h, self.n), data(e, self.m)
        with cython.nogil:
            factored = self.refactor(on_x, on_rows, scaling)
        if not factored:
            raise np.linalg.LinAlgError("a pivot of the KKT matrix is zero, not finite or of the wrong sign")

    def solve(self, right: Array) -> Array:
        """(x, y) for (p, q), each pair as one vector. It may overwrite its argument."""
        right = as_doubles(right) if right.flags.writeable else np.array(right, np.float64)
        entries = data(right, self.n + self.m)
        with cython.nogil:
            self.solve_in_place(entries)
        return right

    def refactor(self, h: Vector, e: Vector, scaling: Scaling) -> bool:
        """`factor` without the lock. False if it fails."""
        with cython.gil:
            try:
                self.factor(copied(h, self.n), copied(e, self.m), scaling)
            except np.linalg.LinAlgError:
                return False
        return True

    def solve_in_place(self, right: Vector) -> Void:
        size = self.n + self.m
        with cython.gil:
            _copy_back(self.solve(copied(right, size)), right, size)

    def follow(self, scaling: Scaling) -> Void:
        """Makes this the latest scaling. Raises ValueError unless it is laid out like the one before."""
        if scaling is not self.scaling:
            with cython.gil:
                if scaling.least_length != self.scaling.least_length or _shapes(scaling) != _shapes(self.scaling):
                    raise ValueError("The scaling is not laid out like the one that the KKT solver was built for.")
                self.scaling = scaling


@cython.cfunc
def _copy_back(values: Array, target: Vector, size: cython.Py_ssize_t) -> Void:
    values = as_doubles(values)
    copy(data(values, size), target, size)


@cython.cfunc
def _shapes(scaling: Scaling) -> list:
    block: ScaledBlock
    shapes = []
    for block in scaling.blocks:
        shapes.append((block.start, block.map.size, block.map.groups, block.map.entries))
    return shapes
