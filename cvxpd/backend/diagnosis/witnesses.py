"""Feasible points for all the subsets of a linear conflict at once, where the filter would take a solve for each.

In an irreducible conflict the rows have just one linear dependence. So whichever row is left out, the others can all
hold with equality, and one pseudo-inverse gives every such point. Each is then checked against all rows and bounds.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.constraints import Constraint

from cvxpd.backend.diagnosis.conditions import Condition, attributes_of, variables_of
from cvxpd.backend.diagnosis.entries import EQUATIONS, RELATIONS, dense, sides, value_of
from cvxpd.linalg.arrays import Array

#: The most entries of the dense matrix of all rows, and of the part whose pseudo-inverse takes a few seconds.
LARGEST, LARGEST_INVERTED = 2e7, 5e6
#: A row holds if its violation is at most this fraction of |A||x| + |b|.
ROUNDING = 1e-10
#: An entry of A'y counts as zero below this fraction of |A|'|y|, and so does a row's part in the certificate.
NOISE = 1e-6
#: With these attributes a variable is more than a box of real numbers.
STRUCTURED = ("complex", "imag", "symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity")


def needed_by_algebra(conditions: list[Condition], certificate: dict[Constraint, Any]) -> set[Condition]:
    """The conditions for which a point is found that meets all the others."""
    constraints, variables = (
        [part for condition in conditions for part in condition.constraints],
        variables_of(conditions),
    )
    if not all(
        isinstance(constraint, RELATIONS) and constraint.expr.is_affine() and constraint.expr.is_real()
        for constraint in constraints
    ):
        return set()
    if any(certificate[constraint] is None for constraint in constraints):
        return set()
    sizes = [constraint.expr.size for constraint in constraints]
    structured = any(variable.attributes[name] not in (False, None) for variable in variables for name in STRUCTURED)
    if structured or not 0 < sum(sizes) * sum(variable.size for variable in variables) <= LARGEST:
        return set()
    system = _linear([left - right for left, right in map(sides, constraints)], variables)
    if system is None:
        return set()
    A, b = system
    y = np.concatenate([np.ravel(certificate[constraint], order="F") for constraint in constraints])
    owner = np.repeat([k for k, condition in enumerate(conditions) for _ in condition.constraints], sizes)
    equation = np.repeat([isinstance(constraint, EQUATIONS) for constraint in constraints], sizes)
    lower, upper = np.hstack([_box(variable) for variable in variables])
    return {conditions[k] for k in _needed(A, b, y, equation, owner, lower, upper)}


def _needed(A: Array, b: Array, y: Array, equation: Array, owner: Array, lower: Array, upper: Array) -> list[int]:
    """The owners that are needed, for rows Ax <= b or Ax = b, bounds on x, and the Farkas certificate y.

    Where A'y is not zero, x is held at the bound that the certificate uses. On the other columns, the rows in the
    support of y are Rx = t. Their least-squares solution R^+ t has a residual r that spans the null space of R'. So
    R^+ (t - e_i r'r / r_i) meets all of them but row i.
    """
    Aty, strength = A.T @ y, np.abs(y) * np.abs(A).max(axis=1)
    bound = np.where(Aty > 0, lower, upper)
    held = (np.abs(Aty) > NOISE * (np.abs(A.T) @ np.abs(y))) & np.isfinite(bound)
    x = np.where(held, bound, np.clip(0, lower, upper))
    tight = np.flatnonzero(strength > NOISE * strength.max())
    free = np.flatnonzero(~held & A[tight].any(axis=0))
    if not 0 < tight.size * free.size <= LARGEST_INVERTED:
        return []
    lengths = np.linalg.norm(A[tight], axis=1)
    rows, target = A[np.ix_(tight, free)] / lengths[:, None], (b - A @ x)[tight] / lengths
    inverse = np.linalg.pinv(rows, rcond=ROUNDING)
    nearest = inverse @ target
    residual = target - rows @ nearest
    left_out = np.unique(owner[tight], return_index=True)[1]
    points = np.repeat(x[:, None], left_out.size, axis=1)
    points[free] += nearest[:, None] - inverse[:, left_out] * (residual @ residual / residual[left_out])
    points = np.clip(points, lower[:, None], upper[:, None])
    excess, owners = A @ points - b[:, None], owner[tight[left_out]]
    excess[equation] = np.abs(excess[equation])
    # At a huge point a relative tolerance would pass any row, so it is capped well below the conflict's residual.
    terms = np.abs(A) @ np.abs(points).max(axis=1) + np.abs(np.where(np.isfinite(b), b, 0))
    allowed = np.minimum(ROUNDING * terms, NOISE * np.abs(residual).sum() * np.linalg.norm(A, axis=1))
    return list(owners[((excess <= allowed[:, None]) | (owner[:, None] == owners)).all(axis=0)])


def _linear(expressions: list[Expression], variables: list[cp.Variable]) -> tuple[Array, Array] | None:
    """A and b such that the expressions are Ax - b. None unless CVXPY's gradients agree with its values."""
    ends = np.cumsum([variable.size for variable in variables])
    columns = {variable.id: slice(end - variable.size, end) for variable, end in zip(variables, ends)}

    def values_at(x: Array) -> Array:
        for variable in variables:
            variable.save_value(x[columns[variable.id]].reshape(variable.shape, order="F"))
        return np.concatenate([value_of(expression).ravel(order="F") for expression in expressions])

    b, blocks = -values_at(np.zeros(ends[-1])), [np.zeros((expression.size, ends[-1])) for expression in expressions]
    try:
        for expression, block in zip(expressions, blocks):
            for variable, gradient in expression.grad.items():
                block[:, columns[variable.id]] = dense(gradient).reshape(variable.size, expression.size).T
    except (NotImplementedError, ValueError, TypeError):  # CVXPY cannot differentiate every affine atom.
        return None
    A, probe = np.vstack(blocks), np.random.default_rng(0).uniform(1, 2, ends[-1])
    error = np.abs(values_at(probe) - (A @ probe - b))
    return (A, b) if ((error <= ROUNDING * (np.abs(A) @ probe + np.abs(b))) | (b == np.inf)).all() else None


def _box(variable: cp.Variable) -> Array:
    """The variable's lower bounds and its upper bounds, as two rows."""
    box = np.repeat([[-np.inf], [np.inf]], variable.size, axis=1)
    for attribute in attributes_of(variable, variable, gp=False):
        left, right = sides(attribute.constraints[0])
        above, entries = left is variable, slice(None) if attribute.entries is None else attribute.entries
        bound = np.full(variable.shape, np.inf if above else -np.inf)
        bound.flat[entries] = np.broadcast_to(value_of(right if above else left), variable.shape).flat[entries]
        box[int(above)] = (np.minimum if above else np.maximum)(box[int(above)], bound.ravel(order="F"))
    return box
