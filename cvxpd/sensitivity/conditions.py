"""A program's optimality conditions at a point (x, y), as the fixed point of a prox.

Atom k has the weight w_k = weights_k + (W'y)_k. With the penalties rho, r = Kx + offset and v = r + y / rho, let z be
the prox at v: of w_k f_k on an atom's rows, and the projection on those of a constraint, whose r includes W a. Then
rho (v - z) is a multiplier that suits z exactly, and the point is optimal if, with that for y,

    P x + cost + K'y = 0    and    r - z = 0.
"""

from math import sqrt

import numpy as np

from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.caching import cached_property
from cvxpd.sensitivity.program import TINY_STEP, Atoms, Entries, Program, subgradient
from cvxpd.sensitivity.scales import Scales


class Conditions:
    def __init__(self, program: Program, scales: Scales, x: Array, y: Array) -> None:
        self.program, self.scales, self.x = program, scales, x
        rho, inequalities = scales.on_rows, program.inequalities
        rows, self.weights = program.K.apply(x) + program.offset, program.weights
        if program.W is not None:
            used = np.maximum(y, 0)
            self.weights = self.weights + program.W.transposed_times(used, self.weights.size)
        self.v, self.z = rows + y / rho, np.zeros(rows.size)
        for atoms in program.atoms:
            atoms.of(self.z)[:] = self.prox(atoms, atoms.of(self.v))
        #: The derivative of W a by the atoms' rows.
        self.M: Entries | None = None
        if program.W is not None and (links := program.W_on_rows) is not None:
            self.M = links._replace(values=links.values * self.slopes.take(links.columns))
            of_atoms = program.W.times(self.values, rows.size) + self.M.times(rows - self.z, rows.size)
            rows, self.v = rows + of_atoms, self.v + of_atoms
        self.z[inequalities] = np.minimum(self.v[inequalities], 0)
        self.y = rho * (self.v - self.z)
        if self.M is not None:  # The atoms' weights were those of the given y.
            self.y += self.M.transposed_times(self.y - used, rows.size)
        gradient = program.cost + program.K.T.apply(self.y)
        if program.P is not None:
            gradient += program.P.apply(x)
        #: The dual and then the primal residuals.
        self.residuals = np.concatenate([gradient, rows - self.z])
        scaled = scales.factors * self.residuals
        #: Their norm, relative to the solution's.
        self.error = sqrt(scaled @ scaled) / scales.size

    def steps(self, atoms: Atoms) -> Array:
        """One for each group."""
        return np.maximum(self.weights[atoms.numbers], NEGLIGIBLE) / atoms.of(self.scales.on_rows)[0]

    def prox(self, atoms: Atoms, v: Array) -> Array:
        return atoms.function.prox(v, self.steps(atoms)[None].repeat(len(v), axis=0))

    @cached_property
    def values(self) -> Array:
        """Each atom's value."""
        values = np.zeros(self.weights.size)
        for atoms in self.program.atoms:
            values[atoms.numbers] = atoms.function.value(atoms.of(self.z))
        return values

    @cached_property
    def slopes(self) -> Array:
        """On each atom's rows, the subgradient of its function of which the multiplier is w times. Zero on a cone's."""
        slopes = np.zeros(self.z.size)
        for atoms in self.program.atoms:
            if atoms.function.is_set:
                continue
            z = atoms.of(self.z)
            moved = atoms.of(self.v) - z
            found = moved / self.steps(atoms)
            rounded = np.abs(moved).max(axis=0) <= TINY_STEP * np.abs(z).max(axis=0)
            if (lost := rounded | (self.weights[atoms.numbers] == 0)).any():
                found[:, lost] = subgradient(atoms.function, z[:, lost])
            atoms.of(slopes)[:] = found
        return slopes
