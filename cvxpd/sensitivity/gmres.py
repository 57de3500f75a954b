"""Flexible GMRES (Y. Saad, SIAM J. Sci. Comput. 14, 1993), whose residual is true however rough the preconditioner."""

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np

from cvxpd.linalg.arrays import Array

Map = Callable[[Array], Array]

#: A cycle has at most so many steps, or fewer if its basis would have more entries than the second number.
LONGEST_CYCLE, BASIS_ENTRIES = 500, 20_000_000
MOST_CYCLES = 20
#: A cycle ends when a run of steps as long as its patience leaves this share of the residual.
STAGNATION = 0.98
#: A step whose image is this short, for an argument of length one, lies in the null space. It would add only noise.
BREAKDOWN = 1e-11


def gmres(apply: Map, precondition: Map, right: Array, goal: float, patience: int) -> tuple[Array, float]:
    """A solution whose residual is at most `goal` in norm, or else the best that was found, and that norm."""
    solution, residual, norm = np.zeros(right.size), right, sqrt(right @ right)
    for _ in range(MOST_CYCLES):
        if not norm > goal:
            break
        candidate = solution + _cycle(apply, precondition, residual / norm, goal / norm, patience) * norm
        residual = right - apply(candidate)
        before, after = norm, sqrt(residual @ residual)
        if after < before:
            solution, norm = candidate, after
        if not after < before / 2:
            break
    return solution, norm


def _cycle(apply: Map, precondition: Map, start: Array, goal: float, patience: int) -> Array:
    """Arnoldi steps from a right side of length one, with Givens rotations for the least-squares problem."""
    most = min(start.size, LONGEST_CYCLE, max(BASIS_ENTRIES // start.size, 20))
    basis, directions = np.empty((min(most, 8) + 1, start.size)), []
    basis[0] = start
    columns: list[list[float]] = []
    rotations: list[tuple[float, float]] = []
    right, norms = [1.0], [1.0]
    for k in range(most):
        direction = precondition(basis[k])
        image, earlier = apply(direction), basis[: k + 1]
        projections = earlier @ image
        image -= projections @ earlier
        again = earlier @ image  # Gram-Schmidt twice is enough.
        image -= again @ earlier
        column, length = (projections + again).tolist(), sqrt(image @ image)
        for i, (cosine, sine) in enumerate(rotations):
            upper, lower = column[i : i + 2]
            column[i : i + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        pivot = hypot(column[k], length)
        if not pivot > BREAKDOWN:
            break
        cosine, sine, column[k] = column[k] / pivot, length / pivot, pivot
        right[k:] = cosine * right[k], -sine * right[k]
        rotations.append((cosine, sine))
        columns.append(column)
        directions.append(direction)
        norms.append(abs(right[-1]))
        if norms[-1] <= goal or (k >= patience and norms[-1] > STAGNATION * norms[-1 - patience]):
            break
        if k + 1 == len(basis):
            basis = np.concatenate([basis, np.empty(basis.shape)])
        basis[k + 1] = image / length
    solution = np.zeros(start.size)
    for k in reversed(range(len(columns))):
        coefficient = right[k] / columns[k][k]
        right = [entry - coefficient * above for entry, above in zip(right, columns[k])]
        solution += coefficient * directions[k]
    return solution
