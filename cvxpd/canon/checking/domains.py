"""Moving a point the last little way into the atoms' domains.

A prox keeps its own coordinate z inside a domain, but the user evaluates the atom at Kx + c. That differs from z by a
residual, or at least by rounding, and at the edge of the domain either is enough to give NaN.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.linalg.arrays import Array

#: A margin, relative to the terms of a row, that outlasts any order of adding them up.
ROUNDING = 2e-14
ROUNDS, SOLVER_STEPS = 8, 100


class Domains:
    """The rows Dx + d <= 0 that the atoms' domains ask for, and the bounds on x that must go on holding."""

    def __init__(self, assembly: Assembly) -> None:
        table, f = assembly.table, assembly.form.f
        rows = joined_rows(table.model.domains)
        self.D, self.d = table.operator(table.linear[rows]), assembly.terms.offsets[rows]
        self.lower, self.upper = f.lower, f.upper

    def entered(self, x: Array, depth: float = 0.0) -> Array:
        """A point near x at which the rows hold with room for rounding, and with `depth` of their size besides.

        This is x itself if they do there. If the bounds leave no such room, it is the nearest attempt.
        """
        sizes = np.sqrt(self.D.row_squares(x**2)) + np.abs(self.d)
        margin = ROUNDING * sizes + depth * np.maximum(sizes, 1)
        held, free = np.zeros(self.d.size, bool), self.lower < self.upper
        for _ in range(ROUNDS):
            excess = self.D.apply(x) + self.d + margin
            outside = excess > margin / 2
            if not outside.any():
                break
            held |= outside
            moved = x + self._least_move(np.maximum(excess, 0), held, free)
            x = np.clip(moved, self.lower, self.upper)
            free &= x == moved
        return x

    def _least_move(self, excess: Array, held: Array, free: Array) -> Array:
        """The shortest step of the free variables that takes the excess off the held rows."""
        lengths = np.sqrt(self.D.row_squares(free.astype(float)))
        gain = np.divide(held, lengths, out=np.zeros(lengths.size), where=lengths > 0)
        system = LinearOperator(
            self.D.shape,
            matvec=lambda step: gain * self.D.apply(free * step),
            rmatvec=lambda pull: free * self.D.T.apply(gain * pull),
            dtype=float,
        )
        size = (gain * excess).max() or 1.0
        return -size * lsqr(system, gain * excess / size, atol=1e-12, btol=1e-12, iter_lim=SOLVER_STEPS)[0]
