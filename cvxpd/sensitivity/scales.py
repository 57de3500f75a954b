"""The penalties of the fixed point, which also set the norm in which its residuals are judged."""

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.sensitivity.program import Program, subgradient


class Scales:
    """Penalties for x and for the rows, from a guess at the first and a point (x, y) near the solution.

    The guess may be far off, so the point limits it. Let E be the sum of the sizes of the terms of the Lagrangian,
    which no change of units alters. A coordinate with the primal terms R and the dual terms G gets a penalty between
    G^2 / E and E / R^2, so that neither of its residuals can hide behind the other coordinates. Within those limits a
    row's is that of its Schur complement, 1 / sum(K_ij^2 / on_x_j). It is the same throughout an atom.
    """

    def __init__(self, program: Program, guess: Array, x: Array, y: Array) -> None:
        K, slopes = program.K, _slopes(program, x)

        def with_atoms(squares: Array) -> Array:
            """A sum of squares over each row's terms, with those that an inequality has through its atoms."""
            if (links := program.W_on_rows) is None:
                return squares
            return squares + links._replace(values=links.values**2).times(slopes**2 * squares, squares.size)

        gradient = np.abs(program.cost) + (0.0 if program.P is None else np.abs(program.P.apply(x)))
        primal = with_atoms(K.row_squares(x**2) + program.offset**2)
        energy = float(gradient @ np.abs(x) + np.sqrt(primal) @ np.abs(y)) + _energy_of_atoms(program, primal)
        self.on_x = _limited(guess, x**2, gradient**2 + K.T.row_squares(y**2), energy)
        steps, dual = with_atoms(K.row_squares(1 / self.on_x)), y**2
        if program.atoms:
            counts = np.bincount(program.owners)
            for squares in (steps, primal, dual):
                squares[program.arguments] = (program.by_atom(squares) / counts).take(program.owners)
        steps[steps == 0] = steps.max(initial=0.0) or 1.0  # For a row without variables, any step will do.
        self.on_rows = _limited(1 / steps, primal, dual, energy)
        #: The factors that bring the dual and then the primal residuals to one unit.
        self.factors = np.sqrt(np.concatenate([1 / self.on_x, self.on_rows]))
        #: The norm of the solution in that unit.
        self.size = float(energy + self.on_x @ x**2 + y**2 @ (1 / self.on_rows)) ** 0.5 or 1.0


def _limited(penalties: Array, primal_squares: Array, dual_squares: Array, energy: float) -> Array:
    if not energy:
        return penalties
    return np.maximum(np.minimum(penalties, energy / primal_squares), dual_squares / energy)


def _slopes(program: Program, x: Array) -> Array:
    """The atoms' subgradients at x, if there is an inequality to need them."""
    slopes = np.zeros(program.offset.size)
    if program.W is not None:
        rows = program.K.apply(x) + program.offset
        for atoms in program.atoms:
            if not atoms.function.is_set:
                atoms.of(slopes)[:] = subgradient(atoms.function, atoms.of(rows))
    return slopes


def _energy_of_atoms(program: Program, primal_squares: Array) -> float:
    """The size of the objective's losses for arguments as large as their terms. It stays when a fit is exact."""
    energy = 0.0
    for atoms in program.atoms:
        function, weights = atoms.function, program.weights[atoms.numbers]
        if function.finite and (function.lipschitz < np.inf or not function.smooth):
            sizes = np.sqrt(atoms.of(primal_squares))
            energy += float(weights @ np.abs(function.value(sizes)))
    return energy
