"""The random models of the engine's tests, with Parameters in place of most of their numbers.

python tests/derivatives/random_derivatives.py FIRST LAST
"""

import sys
import warnings

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from differencing import dense, errors, given

import cvxpd

# isort: split
from random_models import build


def with_parameters(node, rng, made):
    """Each constant keeps its sign. Its zeros can then move unless it has one."""
    if id(node) not in made:
        args = [
            as_parameter(arg) if isinstance(node, AffAtom) and is_number(arg) and rng.random() < 0.7 else None
            for arg in node.args
        ]
        args = [with_parameters(old, rng, made) if new is None else new for old, new in zip(node.args, args)]
        made[id(node)] = node.copy(args) if args else node
    return made[id(node)]


def is_number(node):
    return isinstance(node, cp.Constant) and node.size > 0


def as_parameter(constant):
    value = dense(constant.value)
    return given(value, nonneg=bool((value >= 0).all()), nonpos=bool((value <= 0).all() and value.any()))


def parametrised(seed):
    """Two seeds in three get a term that makes the solution unique."""
    rng, model, made = np.random.default_rng([seed, 7]), build(seed), {}
    objective = with_parameters(model.problem.objective.expr, rng, made)
    if seed % 3:
        objective += given(0.1, nonneg=True) * cp.sum_squares(model.x - given(rng.standard_normal(model.x.size)))
    constraints = [with_parameters(constraint, rng, made) for constraint in model.problem.constraints]
    return cp.Problem(cp.Minimize(objective), constraints)


def outcome(seed):
    """One of "right", "not solved", a warning's first words, or "wrong" with the errors."""
    problem = parametrised(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve(solver=cvxpd.PDHOMOTOPY, max_iter=20_000)
        if problem.status != cp.OPTIMAL or not problem.variables():
            return "not solved"
        problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True)
        problem.backward()
        if doubts := [str(warning.message) for warning in caught if str(warning.message).startswith("The ")]:
            return doubts[0][:26]
        forward, adjoint, moved = errors(problem, seed)
    return "right" if forward < 1e-4 and adjoint < 1e-6 else f"wrong {forward:.0e} {adjoint:.0e} {moved:.0e}"


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        if (found := outcome(seed)) not in ("right", "not solved"):
            print(seed, found, flush=True)
