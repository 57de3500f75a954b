"""Moving a nearly feasible point into the atoms' domains.

A prox keeps z inside a domain, but the user evaluates the atom at Kx + c. That differs from z by a residual, or at
least by rounding, and at the edge of the domain either is enough to give NaN.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.linalg.arrays import Array

#: A margin, relative to the terms of a row, that exceeds the rounding error of their sum in any order.
ROUNDING = 2e-14
#: The limits on the active-set rounds, and on LSQR's steps in each. Both cap the time spent on a hopeless point.
ROUNDS, LSQR_STEPS = 8, 100


class Domains:
    """The rows Dx + d <= 0 that the atoms' domains ask for, and the bounds on x that must go on holding."""

    def __init__(self, compiled: Compiled) -> None:
        table, terms, f = compiled.table, compiled.assembly.terms, compiled.form.f
        rows, products = joined_rows(table.model.domains), table.model.tape.products
        made = compiled.checks.get(Domains)  # D serves for as long as the rows' coefficients stay the same.
        if made is None or made[0] is not terms.linear or made[1] != products:
            made = compiled.checks[Domains] = terms.linear, products, table.operator(table.linear[rows])
        self.D, self.d = made[2], terms.offsets.take(rows)
        self.lower, self.upper = f.lower, f.upper

    def moved_inside(self, x: Array, depth: float = 0.0) -> Array:
        """A point near x at which the rows hold with room for rounding, and with `depth` of their size besides.

        This is x itself if they do there. If the bounds leave no such room, it is the nearest attempt.
        """
        sizes = np.sqrt(self.D.row_squares(x * x)) + np.abs(self.d)
        margin = ROUNDING * sizes + depth * np.maximum(sizes, 1) if depth else ROUNDING * sizes
        active, free = np.zeros(self.d.size, bool), self.lower < self.upper
        for _ in range(ROUNDS):
            excess = self.D.apply(x) + self.d + margin
            outside = excess > margin / 2
            if not np.count_nonzero(outside):
                break
            active |= outside
            moved = x + self._least_move(np.maximum(excess, 0), active, free)
            x = np.clip(moved, self.lower, self.upper)
            free &= x == moved
        return x

    def _least_move(self, excess: Array, active: Array, free: Array) -> Array:
        """The least-norm step in the free variables that removes the excess from the active rows."""
        lengths = np.sqrt(self.D.row_squares(free.astype(float)))
        row_scale = np.divide(active, lengths, out=np.zeros(lengths.size), where=lengths > 0)
        system = LinearOperator(
            self.D.shape,
            matvec=lambda step: row_scale * self.D.apply(free * step),
            rmatvec=lambda residual: free * self.D.T.apply(row_scale * residual),
            dtype=float,
        )
        size = (row_scale * excess).max() or 1.0
        return -size * lsqr(system, row_scale * excess / size, atol=1e-12, btol=1e-12, iter_lim=LSQR_STEPS)[0]
