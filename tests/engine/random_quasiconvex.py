"""Seeded random quasiconvex models, each also in other units, and a check of an answer against Clarabel.

python tests/engine/random_quasiconvex.py 0 500

Each term comes with its sublevel sets written out, so the reference owes nothing to cvxpd's sets or to CVXPY's.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxpd


@dataclass
class Term:
    expr: cp.Expression
    #: A convex expression that is negative where the term is below a level, and positive where it is above.
    excess: Callable


class Draw:
    """Quasiconvex terms in x, which stays within 1 of `centre` in every entry."""

    def __init__(self, rng, x, centre):
        self.rng, self.x, self.centre = rng, x, centre

    def affine(self, size=(), positive=False):
        """With `positive`, at least 0.2 on the whole box."""
        matrix = self.rng.standard_normal((*size, self.x.size))
        offset = np.abs(matrix).sum(-1) + self.rng.uniform(0.2, 2, size) if positive else self.rng.normal(size=size)
        if self.rng.random() < 0.3:
            offset = cp.Parameter(size, value=offset)
        expr = matrix @ (self.x - self.centre) + offset
        return cp.atoms.affine.wraps.nonneg_wrap(expr) if positive else expr

    def convex(self):
        atom = [cp.norm1, cp.norm2, cp.sum_squares, lambda v: cp.sum(cp.exp(v / 3))][self.rng.integers(4)]
        return atom(self.affine((3,)))

    def concave(self):
        atom = [cp.min, cp.sum, lambda v: cp.sum(cp.sqrt(v)), cp.geo_mean][self.rng.integers(4)]
        return atom(self.affine((2,), positive=True))

    def symmetric(self, shift):
        parts = self.rng.standard_normal((self.x.size + 1, 3, 3))
        parts += parts.transpose(0, 2, 1)
        offset = parts[-1] + shift * (np.linalg.norm(parts, 2, (1, 2)).sum() + 0.5) * np.eye(3)
        return offset + sum((self.x[i] - self.centre[i]) * parts[i] for i in range(self.x.size))

    def linear_fraction(self):
        top, bottom = self.affine(), self.affine(positive=True)
        return Term(top / bottom, lambda t: top - t * bottom)

    def fractions(self):
        top, bottom = self.affine((4,)), self.affine((4,), positive=True)
        return Term(cp.max(top / bottom), lambda t: cp.max(top - t * bottom))

    def convex_fraction(self):
        top, bottom = self.convex(), self.concave()
        return Term(top / bottom, lambda t: top - t * bottom if t > 0 else 1)

    def concave_fraction(self):
        top, bottom = self.concave(), self.convex() + 0.5
        return Term(-(top / bottom), lambda t: -t * bottom - top if t < 0 else -1)

    def product(self):
        one, other = self.concave(), self.concave()
        return Term(-(one * other), lambda t: np.sqrt(-t) - cp.geo_mean(cp.hstack([one, other])) if t < 0 else -1)

    def rounded(self):
        # Off zero, since a least value on a step leaves the answer to CVXPY's rounding.
        inner = self.convex() + 0.3 if self.rng.random() < 0.5 else 3 * self.affine()
        return [
            Term(cp.ceil(inner), lambda t: inner - np.floor(t)),
            Term(cp.floor(inner + 0.5), lambda t: inner - np.floor(t) - 0.5),
            Term(-cp.ceil(0.5 - inner), lambda t: inner - np.floor(t) - 1.5),
        ][self.rng.integers(3)]

    def sign(self):
        inner = self.affine() + 1
        return Term(cp.sign(inner), lambda t: 1 if t < -1 else inner if t < 1 else -1)

    def length(self):
        entries = self.x - self.centre - self.rng.uniform(-1.3, 1.3, self.x.size)
        tail = lambda t: cp.norm_inf(entries[int(t) :]) - 5e-5  # noqa: E731
        return Term(cp.length(entries), lambda t: 1 if t < 0 else tail(t) if t < entries.size else -1)

    def distance_ratio(self):
        a, b = self.centre + self.rng.normal(size=self.x.size), self.centre + 12

        def excess(t):
            if not 0 < t < 1:
                return 1 if t <= 0 else -1
            return cp.norm(self.x - (a - t**2 * b) / (1 - t**2)) - t * np.linalg.norm(a - b) / (1 - t**2)

        return Term(cp.dist_ratio(self.x, a, b), excess)

    def eigenvalue(self):
        top, bottom = self.symmetric(0), self.symmetric(1)
        return Term(cp.gen_lambda_max(top, bottom), lambda t: cp.lambda_max(top - t * bottom))

    def condition_number(self):
        A = self.symmetric(1)
        return Term(cp.condition_number(A), lambda t: cp.lambda_max(A) - t * cp.lambda_min(A) if t > 0 else 1)

    def term(self, nested=True):
        kinds = "linear_fraction fractions convex_fraction concave_fraction product rounded sign length"
        term = getattr(self, self.rng.choice(f"{kinds} distance_ratio eigenvalue condition_number".split()))()
        kind, scale, shift = self.rng.integers(8), self.rng.uniform(0.2, 3), self.rng.normal()
        if kind == 0:
            return Term(scale * term.expr + shift, lambda t: term.excess((t - shift) / scale))
        if kind == 1:
            return Term(cp.exp(term.expr / 20), lambda t: term.excess(20 * np.log(t)) if t > 0 else 1)
        if kind == 2 and nested:
            other = self.term(nested=False)
            return Term(cp.maximum(term.expr, other.expr), lambda t: cp.maximum(term.excess(t), other.excess(t)))
        return term


@dataclass
class Model:
    problem: cp.Problem
    #: The problem's variable in plain units, and its objective over `worth` as a term to minimise.
    x: cp.Expression
    worth: float
    term: Term
    #: The feasible set, as convex constraints.
    convex: list


def build(seed, rescaled=False):
    rng, scales = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    n = int(rng.integers(2, 8))
    units = 10 ** (scales.uniform(-1, 1, n) + scales.uniform(-3, 3)) if rescaled else np.ones(n)
    worth = (10 ** scales.uniform(-7, 7) if rescaled else 1.0) * rng.choice([-1, 1])
    centre = rng.standard_normal(n)
    variable = cp.Variable(n, value=centre / units)
    x = cp.multiply(units, variable)
    draw = Draw(rng, x, centre)
    term, convex = draw.term(), [cp.norm(x - centre, ["inf", "inf", 2][rng.integers(3)]) <= 1]
    if rng.random() < 0.4:
        limit = draw.convex()
        convex.append(limit <= limit.value + rng.uniform(0.1, 1))
    if rng.random() < 0.3:
        convex.append(rng.standard_normal(n) @ (x - centre) == 0)
    if rng.random() < 0.07:
        convex.append(cp.sum(x - centre) >= n + 0.5)
    constraints = list(convex)
    if rng.random() < 0.3:
        limit = draw.term(nested=False)
        level = float(limit.expr.value) + rng.uniform(0.01, 0.3)
        constraints.append(limit.expr <= level)
        convex.append(cp.Constant(0) + limit.excess(level) <= 0)
    variable.value = None
    objective = (cp.Minimize if worth > 0 else cp.Maximize)(worth * term.expr)
    return Model(cp.Problem(objective, constraints), x, worth, term, convex)


def _least(objective, constraints):
    """Clarabel's optimum, or NaN if it gives up."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        problem.solve(solver="CLARABEL", ignore_dpp=True)
    except cp.SolverError:
        return np.nan
    return problem.value if problem.status in (cp.OPTIMAL, cp.INFEASIBLE) else np.nan


def check(seed, **options):
    """ "agrees", "no reference", "unsolved", or else what is wrong."""
    plain, model = build(seed), build(seed, rescaled=seed % 2 == 1)
    if np.isnan(feasible := _least(0, plain.convex)):
        return "no reference"
    model.problem.solve(solver=cvxpd.PDHOMOTOPY, qcp=True, **{"max_iter": 20_000, **options})
    if model.problem.status == cp.USER_LIMIT:
        return "unsolved"
    if model.problem.status != (expected := cp.OPTIMAL if feasible == 0 else cp.INFEASIBLE):
        return f"status {model.problem.status}, not {expected}"
    if expected == cp.INFEASIBLE:
        return "agrees"
    value = model.problem.value / model.worth
    slack = 2e-4 * (1 + abs(value))
    plain.x.variables()[0].value = model.x.value
    if not (violation := max(np.max(constraint.violation()) for constraint in plain.convex)) <= 1e-4:
        return f"violation {violation}"
    above, below = (_least(plain.term.excess(value + step), plain.convex) for step in (slack, -slack))
    if np.isnan(above + below):
        return "no reference"
    if above > 1e-6 or below < -1e-6:
        return f"value {value} is too {'low' if above > 1e-6 else 'high'}"
    return "agrees"


def tally(check):
    """Run a check on the range of seeds that the command line gives, and fail if any answer is wrong."""
    warnings.simplefilter("ignore")
    verdicts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict = check(seed)
        verdicts[verdict if verdict in ("agrees", "no reference", "unsolved") else "wrong"] += 1
        if verdict not in ("agrees", "no reference"):
            print(seed, verdict, flush=True)
    print(dict(verdicts))
    sys.exit(verdicts["wrong"] > 0)


if __name__ == "__main__":
    tally(check)
