"""Conflicts planted in random models and checked with Clarabel, and the number of solves that large models take.

`python tests/teaching/test_diagnose_random.py 0 500` tries more seeds.
"""

import re
import sys
import traceback

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from cvxpd.backend.queries import Queries


def random_model(seed):
    """Constraints with room around one point, and one or two that cut off all the points that some of them allow."""
    rng = np.random.default_rng(seed)
    n, conic = int(rng.integers(4, 10)), seed % 2
    x, centre = cp.Variable(n, **[{}, {"nonneg": True}, {"bounds": [-1, 3]}][seed % 3]), rng.uniform(0.2, 1, n)

    def affine(*shape):
        return rng.normal(size=(*shape, n)) @ (x - centre)

    def matrix():
        return np.eye(3) + cp.reshape(affine(9), (3, 3), order="C")

    kinds = [
        lambda: affine() <= rng.uniform(0.1, 1),
        lambda: 10 ** rng.uniform(-2, 2) * (affine(3) + rng.uniform(0.1, 1, 3)) >= 0,
        lambda: affine() == 0,
        lambda: cp.SOC(1 + affine(), affine(3)),
        lambda: cp.ExpCone(affine(2), 1 + affine(2), 2 + affine(2)),
        lambda: cp.PowCone3D(1 + affine(), 1 + affine(), affine(), rng.uniform(0.2, 0.8)),
        lambda: matrix() >> 0,
        lambda: cp.norm1(affine(3)) + cp.square(affine()) <= 2,
        lambda: cp.log(2 + affine()) >= affine(),
    ]
    constraints = [kinds[rng.integers(len(kinds) if conic else 3)]() for _ in range(rng.integers(4, 14))]
    ball, planted = cp.norm(x - centre, 2 if conic else "inf") <= 3, []
    for _ in range(rng.integers(1, 3)):
        some, cost = [constraint for constraint in constraints if rng.random() < 0.6], affine()
        least = cp.Problem(cp.Minimize(cost), [*some, ball]).solve(solver="CLARABEL")
        planted.append(cost <= least - rng.uniform(0.1, 1))
    constraints += [ball, *planted]
    return cp.Problem(cp.Minimize(cp.norm1(x) + affine()), [constraints[k] for k in rng.permutation(len(constraints))])


def status_of(constraints):
    problem = cp.Problem(cp.Minimize(0), constraints)
    problem.solve(solver="CLARABEL")
    return problem.status.removesuffix("_inaccurate")


@pytest.mark.parametrize("seed", range(10))
def test_the_set_is_infeasible_and_minimal(seed):
    found = cvxpd.diagnose(random_model(seed))
    assert found.status == "infeasible" == status_of(found.constraints)
    assert "may not be minimal" not in " ".join(str(found).split())
    for dropped in found.constraints:
        assert status_of([constraint for constraint in found.constraints if constraint is not dropped]) == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_the_printed_change_is_enough_and_least(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    A, b = rng.normal(size=(5, 4)), -rng.uniform(1, 2, 5)
    A[4] = -rng.uniform(0.5, 2, 4) @ A[:4]
    text = str(cvxpd.diagnose(cp.Problem(cp.Minimize(0), [A[k] @ x <= b[k] for k in range(5)])))
    change = np.zeros(5)
    for number, amount in re.findall(r"^(\d) .* raise the right side by ([\d.]+)", text, re.MULTILINE):
        change[int(number)] = float(amount)
    least = cp.Problem(cp.Minimize(cp.sum(cp.pos(A @ x - b)))).solve(solver="CLARABEL")
    assert change.sum() == pytest.approx(least, rel=1e-4) and status_of([A @ x <= b + change]) == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_the_ray_is_real(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(8, nonneg=seed % 2 == 1)
    planted, A, B, c = rng.uniform(0.1, 1, 8), rng.normal(size=(12, 8)), rng.normal(size=(3, 8)), rng.normal(size=8)
    A, B = -np.sign(A @ planted)[:, None] * A, B - np.outer(B @ planted, planted) / (planted @ planted)
    c *= np.sign(c @ planted)
    found = cvxpd.diagnose(cp.Problem(cp.Maximize(c @ x), [A @ x <= 1, cp.norm(B @ x) <= 1]))
    ray = found.direction[x]
    assert c @ ray > 1e-3 and max((A @ ray).max(), np.abs(B @ ray).max(), -ray.min() * (seed % 2)) < 1e-6


def large_models():
    rng, x, load = np.random.default_rng(0), cp.Variable(200), cp.Variable(200, nonneg=True)
    yield "planted", 3, lambda: [x[k % 200] <= 1 + k // 200 for k in range(10_000)] + [x[5] + x[77] >= 3]
    yield "everywhere", 11, lambda: [rng.normal(size=10) @ x[:10] <= rng.normal() for _ in range(1000)]
    yield "cycle", 200, lambda: [x[k - 1] + 1 <= x[k] for k in range(200)] + [x <= 1e4]
    yield "capacity", 101, lambda: [load[k] >= 1 for k in range(100)] + [cp.sum(load) == 99]


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@pytest.mark.parametrize(("size", "build"), [pytest.param(*rest, id=name) for name, *rest in large_models()])
def test_a_large_model_takes_few_solves_and_lines(size, build, monkeypatch):
    solves, solve = [], Queries.solve
    monkeypatch.setattr(Queries, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    found = cvxpd.diagnose(cp.Problem(cp.Minimize(0), build()))
    assert len(found.constraints) == size and len(solves) <= 12
    assert "Drop any one" in str(found) and len(str(found).splitlines()) <= 45


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            test_the_set_is_infeasible_and_minimal(seed)
        except (AssertionError, cp.SolverError) as error:
            print(seed, traceback.format_exception(error)[-2:])
