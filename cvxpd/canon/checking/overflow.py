"""Whether a point of a geometric program survives being exponentiated.

The solver works with u = log x, where any u is finite. But exp(u) overflows above 709 and underflows below -708, and
so may a subexpression of the model. An infimum that is not attained, as in 1 + 1/x, takes the iterates that far.
"""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from cvxpd.canon.checking.evaluation import Evaluation
from cvxpd.canon.compiled import Compiled
from cvxpd.linalg.arrays import Array, as_array

SMALLEST_NORMAL = np.finfo(float).tiny


def holds_as_written(
    problem: cp.Problem,
    values: Mapping[int, Array],
    compiled: Compiled,
    log_objective: float,
    eps_abs: float,
    eps_rel: float,
) -> bool:
    """Whether these values, by variable id, are finite and positive, meet the constraints and give the objective.

    They have passed in logarithms, which is what `compiled` holds, so only overflow and underflow are looked for.
    """
    if any(_out_of_range(values[variable.id]) for variable in problem.variables()):
        return False
    value_of = Evaluation(values, compiled)
    relations = [constraint for constraint in problem.constraints if isinstance(constraint, Inequality | Equality)]
    objective = value_of(problem.objective.expr)
    sides = [(value_of(relation.args[0]), value_of(relation.args[1])) for relation in relations]
    if not any(map(_out_of_range, value_of.subexpression_values())):
        return True

    def at_most(left: Array | float, right: Array | float) -> bool:
        """Compares logarithms. NaN fails, as does infinity unless it is on the harmless side."""
        size = np.clip(np.abs(right), 1, -np.log(SMALLEST_NORMAL))
        return bool(np.all(np.subtract(left, right) <= eps_abs + eps_rel * size))

    def equal(left: Array | float, right: Array | float) -> bool:
        return at_most(left, right) and at_most(right, left)

    # A subexpression that is out of range does no harm if it is negligible in its sum, or slack in its inequality.
    return (objective is None or equal(np.log(objective), log_objective)) and all(
        (equal if isinstance(relation, Equality) else at_most)(np.log(left), np.log(right))
        for relation, (left, right) in zip(relations, sides)
        if left is not None and right is not None
    )


def _out_of_range(value: Array) -> bool:
    sizes = np.abs(as_array(value))
    return bool(np.any((sizes < SMALLEST_NORMAL) | (sizes == np.inf)))
