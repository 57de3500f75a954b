"""Seeded random DCP models, each also in other units, and a check of an answer against Clarabel and the KKT conditions.

Every third model also has atoms of constants and Parameters, and is solved again after those have changed.
Every tenth seed stands for a quasiconvex model instead. `check_disguised` puts extremes of scale into a seed's model.

python tests/engine/random_models.py FIRST LAST [--disguised]
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import random_quasiconvex
import scipy.sparse as sp
from disguises import Disguise

import cvxpd

sys.path.append(str(Path(__file__).parents[1] / "models"))
from atom_table import ATOMS
from data_arguments import KINDS, ON_DATA, Argument, value_of

#: CVXPY calls a solver to evaluate the others.
DRAWN = [name for name in ATOMS if not name.startswith(("suppfunc", "partial_opt"))]


def _as_matrix(v):
    return cp.reshape(cp.hstack([v, v[::-1] / 2]), (2, v.size), order="F")


#: Convex scalar functions of a vector that are finite everywhere.
FINITE = [
    cp.norm1,
    cp.norm2,
    cp.norm_inf,
    cp.sum_squares,
    cp.max,
    cp.log_sum_exp,
    lambda v: cp.sum(cp.huber(v, 0.7)),
    lambda v: cp.sum(cp.pos(v)),
    lambda v: cp.sum(cp.logistic(v)),
    lambda v: cp.sum(cp.exp(v / 3)),
    lambda v: cp.sum(cp.square(cp.pos(v))),
    lambda v: cp.sum(cp.power(v / 2, 4)),
    lambda v: cp.sum(cp.maximum(v, -2 * v, 0.3)),
    lambda v: cp.sum(cp.norm(_as_matrix(v), axis=0)),
    lambda v: cp.quad_form(v, np.eye(v.size) + 0.5),
    lambda v: cp.normNuc(_as_matrix(v)),
    lambda v: cp.tv(v),
    lambda v: cp.square(cp.norm1(v)) / v.size,
    lambda v: cp.pos(cp.norm2(v) - 1),
    lambda v: cp.sum_largest(cp.hstack([v, 0]), 2),
    lambda v: cp.pnorm(v, 3),
    lambda v: cp.sigma_max(_as_matrix(v)),
]
#: Convex scalar functions of a positive vector.
POSITIVE = [
    lambda v: -cp.sum(cp.log(v)),
    lambda v: -cp.sum(cp.entr(v)),
    lambda v: -cp.sum(cp.sqrt(v)),
    lambda v: cp.sum(cp.inv_pos(v)),
    lambda v: cp.sum(cp.kl_div(v, v[::-1] + 0.5)),
    lambda v: cp.sum(cp.rel_entr(v, 2.0)),
    lambda v: -cp.geo_mean(v[:2]),
    lambda v: -cp.pnorm(v, 0.5) / v.size,
    lambda v: cp.quad_over_lin(v[1:], v[0]),
    lambda v: -cp.log_det(cp.bmat([[v[0], v[1] / 20], [v[1] / 20, v[1]]])),
]


@dataclass
class Model:
    problem: cp.Problem
    x: cp.Variable
    #: x times `units` is the x of the model in plain units, whose objective is this one's over `worth`.
    units: np.ndarray
    worth: float
    #: Each constraint is the plain one times this.
    factors: list
    #: What a disguise adds to the plain objective.
    added: float = 0.0


def draw_arguments(seed):
    """Data for three atoms. Successive seeds go through the whole table, and then again with other kinds of data."""
    if seed % 3 != 2:
        return []
    rng, numbers = np.random.default_rng([seed, 2]), range(seed - 2, seed + 1)
    kinds = (KINDS[(number // len(DRAWN) + number % len(DRAWN)) % len(KINDS)] for number in numbers)
    return [Argument(DRAWN[number % len(DRAWN)], kind, rng) for number, kind in zip(numbers, kinds)]


def _with_data(argument, step, rng, as_numbers):
    """A convex term and limits that hold strictly where `step`, a vector, is zero."""
    atom, shape = ATOMS[argument.name][1], argument.pattern.shape

    def spread(shape):
        return cp.reshape(step[rng.integers(step.size, size=int(np.prod(shape)))], shape, order="F")

    role = rng.integers(6)
    if role > 3 or argument.name not in ON_DATA:  # The data is a part of an argument that varies.
        data = argument.numbers if as_numbers else argument.leaf
        moved = spread(shape) / 9
        value = atom((data + moved if role % 2 else cp.multiply(data, 1 + moved)) + ~argument.pattern)
        return cp.sum(value if value.is_convex() else -value) / value.size, [(cp.abs(step) - 2, "<=")]
    value = cp.Constant(value_of(argument.name, argument.numbers)) if as_numbers else atom(argument.leaf)
    weights, moved = rng.uniform(0.5, 1, value.shape), spread(value.shape)
    if role == 0:
        return cp.sum(cp.abs(moved - cp.multiply(weights, value))) / value.size, []
    if role == 1:
        return cp.sum_squares(cp.multiply(value, moved) - weights) / value.size, []
    if role == 2:
        return cp.sum(cp.huber(moved - cp.sum(cp.multiply(weights, value)) / value.size)) / value.size, []
    return 0, [(moved - cp.abs(value) - weights / 9, "<=")]


def build(seed, rescaled=False, arguments=(), as_numbers=False, disguise=None):
    """A model around a point that is strictly feasible, unless the seed makes it infeasible on purpose.

    `as_numbers` puts plain arrays in place of the arguments and of the atoms of them.
    """
    rng, scales = np.random.default_rng(seed), np.random.default_rng([seed, 1])

    def factor(spread, size=None):
        return 10 ** scales.uniform(-spread, spread, size) if rescaled else np.ones(size or ())

    n = int(rng.integers(2, 12))
    units, worth, inside = factor(2, n) * factor(3), float(factor(5)), rng.standard_normal(n)
    variable = cp.Variable(n, value=inside / units)
    x = cp.multiply(units, variable)

    def affine(at_inside):
        """An affine expression of a random kind with the given sort of value at the inner point."""
        size = int(rng.integers(2, 9))
        kind = rng.integers(3)
        if kind == 0:
            linear = x[: max(2, min(size, n))]
        else:
            matrix = rng.standard_normal((size, n)) * (rng.random((size, n)) < (1 if kind == 1 else 0.4))
            matrix = disguise.matrix(matrix) if disguise else matrix
            linear = (matrix if kind == 1 else sp.csr_array(matrix)) @ x
        return linear + (at_inside(linear.size) - linear.value)

    def convex():
        if rng.random() < 0.25:
            return POSITIVE[rng.integers(len(POSITIVE))](affine(lambda size: rng.uniform(0.5, 2, size)))
        return FINITE[rng.integers(len(FINITE))](affine(rng.standard_normal))

    def limit():
        kind = rng.integers(7)
        if kind < 2:
            total = sum(rng.uniform(0.2, 2) * convex() for _ in range(rng.integers(1, 3)))
            total = total + rng.standard_normal(n) @ x if kind else total
            return total - total.value - rng.uniform(0.1, 2), "<="
        if kind == 2:
            return affine(np.zeros)[: max(1, n // 3)], "=="
        if kind == 3:
            return cp.abs(x - inside) - rng.uniform(0.1, 3, n), "<="
        if kind == 4:
            v = affine(lambda size: rng.uniform(-0.5, 0.5, size))
            return cp.bmat([[v[0] + 2, v[1]], [v[1], 2 - v[-1]]]), ">>"
        return affine(lambda size: -rng.uniform(0.1, 2, size)), "<="

    objective = rng.standard_normal(n) @ x * float(rng.random() < 0.5)
    objective += sum(rng.uniform(0.1, 3) * convex() for _ in range(rng.integers(0, 4)))
    limits = [limit() for _ in range(rng.integers(0, 4))]
    if rng.random() < 0.7:
        limits.append((cp.norm(x - inside, [1, 2, "inf"][rng.integers(3)]) - rng.uniform(1, 5), "<="))
    if rng.random() < 0.1:
        direction = rng.standard_normal(n)
        limits += [(cp.norm(x - inside) - 1, "<="), (1.3 - direction / np.linalg.norm(direction) @ (x - inside), "<=")]
    for argument in arguments:
        term, of_term = _with_data(argument, x - inside, rng, as_numbers)
        objective, limits = objective + term, limits + of_term
    others = []
    if disguise:
        cost, others = disguise.additions(x)
        objective += cost
        limits = [(disguise.loosened(side) if relation == "<=" else side, relation) for side, relation in limits]
    factors = [float(factor(3)) for _ in limits]
    relations = {"<=": lambda e: e <= 0, "==": lambda e: e == 0, ">>": lambda e: e >> 0}
    constraints = [relations[relation](multiple * side) for (side, relation), multiple in zip(limits, factors)]
    variable.value = None
    problem = cp.Problem(cp.Minimize(worth * objective), constraints + others)
    return Model(problem, variable, units, worth, factors, disguise.value if disguise else 0.0)


def _reference(problem):
    for variable in problem.variables():
        variable.value = None  # CVXPY's rule for sum_largest fails on a fractional count if there are values.
    try:
        problem.solve(solver="CLARABEL")
    except (cp.SolverError, AssertionError):  # The second is CVXPY's refusal to evaluate a perspective at scale zero.
        return None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Clarabel's own crash, whose class cannot be imported.
            raise
        return None
    return problem.status if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) else None


def check(seed, **options):
    """ "agrees", "no reference", "unsolved", or else what is wrong."""
    if seed % 10 == 9:
        return random_quasiconvex.check(seed // 10, **options)
    arguments, rng = draw_arguments(seed), np.random.default_rng([seed, 3])
    model = build(seed, seed % 2 == 1, arguments)
    verdict = _check_solve(build(seed, False, arguments, as_numbers=True), model, options)
    for argument in arguments:
        if verdict == "agrees" and isinstance(argument.leaf, cp.Parameter):
            argument.change(rng)
            verdict = _check_solve(build(seed, False, arguments, as_numbers=True), model, options)
    return verdict


def check_disguised(seed, **options):
    plain = build(seed)
    status = _reference(plain.problem)
    return _check_solve(plain, build(seed, disguise=Disguise(seed, status)), options)


def _check_solve(plain, model, options):
    expected = _reference(plain.problem)
    if expected is None or (expected == cp.OPTIMAL and np.abs(plain.x.value).max() > 1e3):
        return "no reference"  # Clarabel gave up, or calls optimal an infimum that is not attained.
    best = plain.problem.value
    # Not `solve`, which ends with CVXPY's own evaluation of the objective. That fails on many atoms of sparse data.
    data, chain, inverse = model.problem.get_problem_data(cvxpd.PDHOMOTOPY)
    answer = chain.solve_via_data(model.problem, data, warm_start=True, solver_opts={"max_iter": 5000, **options})
    answer = chain.invert(answer, inverse)
    if answer.status == cp.USER_LIMIT:
        return "unsolved"
    if answer.status != expected:
        return f"status {answer.status}, not {expected}"
    return _check_answer(plain, model, answer, best) if expected == cp.OPTIMAL else "agrees"


def _check_answer(plain, model, answer, best):
    slack = 1e-3 * (1 + abs(best))
    plain.x.value = answer.primal_vars[model.x.id] * model.units
    others = ([v for v in each.problem.variables() if v is not each.x] for each in (plain, model))
    for variable, solved in zip(*others):
        variable.value = answer.primal_vars[solved.id]
    point = plain.x.value
    for value in (plain.problem.objective.value, answer.opt_val / model.worth - model.added):
        if not abs(value - best) <= 0.2 * slack:
            return f"value {value}, not {best}"
    lagrangian = plain.problem.objective.expr
    for constraint, solved, factor in zip(plain.problem.constraints, model.problem.constraints, model.factors):
        if not np.max(constraint.violation()) <= 2e-4 * (1 + np.abs(point).max()):
            return f"violation {np.max(constraint.violation())}"
        dual = np.asarray(answer.dual_vars[solved.id]) * factor / model.worth
        if isinstance(constraint, cp.constraints.PSD):
            least, dual = np.linalg.eigvalsh(dual)[0], -dual
        else:
            least = 0 if isinstance(constraint, cp.constraints.Equality) else dual.min()
        if least < -1e-9 * (1 + np.abs(dual).max()):
            return "a multiplier has the wrong sign"
        term = cp.sum(cp.multiply(dual, constraint.expr))
        if abs(term.value) > slack:
            return f"complementarity {term.value}"
        lagrangian += term
    # Stationarity, in a form that allows for kinks: no point nearby has a much lower Lagrangian.
    at_answer, nearby = lagrangian.value, cp.Problem(cp.Minimize(lagrangian), [cp.abs(plain.x - point) <= 0.3])
    if _reference(nearby) == cp.OPTIMAL and nearby.value < at_answer - slack:
        return f"stationarity {at_answer - nearby.value}"
    return "agrees"


if __name__ == "__main__":
    disguised = "--disguised" in sys.argv
    sys.argv = [word for word in sys.argv if word != "--disguised"]
    random_quasiconvex.tally(check_disguised if disguised else check)
