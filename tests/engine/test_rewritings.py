"""A rewriting that follows a later form equals a fresh one, and shares what has not changed."""

import cvxpy as cp
import numpy as np
import pytest
from test_cliques import banded

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.engine.workspace import Workspace
from cvxpd.forms.rewrite.chordal import ChordalDecomposition
from cvxpd.forms.rewrite.epigraph import EpigraphForm
from cvxpd.forms.rewrite.primal_cones import PrimalCones

rng = np.random.default_rng(0)
A, b, C = rng.standard_normal((6, 4)), rng.standard_normal(6), np.cov(rng.standard_normal((4, 9)))

#: Whether K stays, and an objective and constraints in a positive number p and x.
LIFTED = {
    "cost": (True, lambda p, x: (p * cp.sum(x) + cp.norm(A @ x) + cp.quad_form(x, C), [])),
    "weight on rows": (True, lambda p, x: (p * cp.max(A @ x - b) + cp.sum_squares(x), [])),
    "weight on variables": (True, lambda p, x: (p * cp.norm(x, "inf") + cp.sum_squares(A @ x - b), [])),
    "offset": (True, lambda p, x: (cp.norm(A @ x - p * b), [cp.sum(x) <= p])),
    "shift": (True, lambda p, x: (cp.norm(2 * x - p) + cp.sum_squares(A @ x), [])),
    "ball on rows": (True, lambda p, x: (cp.sum(x), [cp.norm(A @ x - p * b) <= 9])),
    "bound of a sum": (True, lambda p, x: (cp.sum(x), [cp.sum(cp.exp(A @ x)) + cp.norm1(A @ x - b) <= 20 * p])),
    "shifts in a sum": (True, lambda p, x: (cp.sum(x), [cp.sum(cp.exp(x[:2] - p)) + cp.norm1(x[2:] + p) <= 9])),
    "weight in a sum": (False, lambda p, x: (cp.sum(x), [p * cp.sum(cp.exp(x[:2])) + cp.norm1(x[2:]) <= 9])),
    "radius": (False, lambda p, x: (cp.norm(x) + cp.sum_squares(A @ x - b), [cp.norm(x) <= p])),
    "matrix": (False, lambda p, x: (cp.norm(p * A @ x - b), [])),
}


def numbers_of(form):
    yield from (form.K.toarray(), form.offset, form.constant, 0.0 if form.P is None else form.P.toarray())
    for function in (form.f, form.h):
        yield from (function.cost, function.curvature, function.centre, function.lower, function.upper)
        for block in function.blocks:
            yield from (block.function.name, block.index, block.weight, block.scale, block.shift)


def check_following(problem, parameter, kind, keeps_K):
    compiled = Compiled(problem, Curvatures())
    first = Workspace(compiled.form)
    earlier = first.rewritten()
    parameter.value = 1.5 * parameter.value
    later = Workspace(compiled.refreshed().form, first)
    followed, fresh = later.rewritten(), Workspace(later.form).rewritten()
    assert kind in [type(rewriting) for rewriting, _ in later.traits.rewritings]
    np.testing.assert_equal([*numbers_of(followed.form)], [*numbers_of(fresh.form)])
    assert (followed.form.K is earlier.form.K) == keeps_K
    assert followed.form.P is earlier.form.P


@pytest.mark.parametrize("name", LIFTED)
def test_an_epigraph_form_follows_a_parameter(name):
    (keeps_K, build), p = LIFTED[name], cp.Parameter(pos=True, value=1.25)
    objective, constraints = build(p, cp.Variable(4))
    check_following(cp.Problem(cp.Minimize(objective), constraints), p, EpigraphForm, keeps_K)


@pytest.mark.parametrize("keeps_K", [True, False])
def test_a_chordal_decomposition_follows_a_parameter(keeps_K):
    p, shift = cp.Parameter(value=1.25), cp.Variable(160)
    matrix = cp.diag(shift) + p * banded() if keeps_K else p * cp.diag(shift) + banded()
    check_following(cp.Problem(cp.Minimize(cp.sum(shift)), [matrix >> 0]), p, ChordalDecomposition, keeps_K)


def test_a_new_pattern_gets_new_cliques():
    p, shift, far = cp.Parameter(value=0.0), cp.Variable(160), np.eye(160, k=3) + np.eye(160, k=-3)
    problem = cp.Problem(cp.Minimize(cp.sum(shift)), [cp.diag(shift) + banded() + p * far >> 0])
    problem.solve(solver="PDHOMOTOPY", max_iter=1000)
    p.value = 1.0
    problem.solve(solver="PDHOMOTOPY", max_iter=1000)
    assert problem.status == cp.OPTIMAL
    assert np.linalg.eigvalsh(np.diag(shift.value) + banded() + far)[0] > -1e-3


def test_primal_cones_follow_a_parameter():
    p, X = cp.Parameter(value=1.25), cp.Variable((12, 12), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(banded(12) @ X)), [X >> 0, cp.diag(X) == p])
    check_following(problem, p, PrimalCones, True)
