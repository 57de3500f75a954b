"""Sparse matrix inequalities, split by their cliques."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.forms.rewrite.chordal import ChordalDecomposition
from cvxpd.linalg.chordal import clique_tree, completed


@pytest.mark.parametrize("seed", range(10))
def test_cliques_cover_the_pattern_and_a_matrix_is_completed_from_them(seed):
    rng, side = np.random.default_rng(seed), 40
    upper = sp.csc_array(sp.triu(sp.random_array((side, side), density=0.07, rng=rng)) + sp.eye_array(side))
    tree = clique_tree(upper.sorted_indices(), lambda size: size**3 + 10 * seed, side)
    covered, seen = np.zeros((side, side), bool), set()
    for place, (members, shared, parent) in enumerate(tree):
        assert parent < place
        assert set(members[shared]) == seen & set(members)
        covered[np.ix_(members, members)], seen = True, seen | set(members)
    assert covered[upper.nonzero()].all()
    assert covered.mean() < 0.5
    vectors = rng.standard_normal((side, 1 + seed))
    whole = vectors @ vectors.T
    found = completed(tree, [whole[np.ix_(members, members)] for members, _, _ in tree], side)
    np.testing.assert_allclose(found[covered], whole[covered], atol=1e-6)
    assert np.linalg.eigvalsh(found)[0] > -1e-10


@pytest.fixture
def splits(monkeypatch):
    made, usual = [], ChordalDecomposition.__init__
    monkeypatch.setattr(ChordalDecomposition, "__init__", lambda self, *parts: made.append(usual(self, *parts)))
    return made


def banded(side=160):
    rng = np.random.default_rng(0)
    upper = sp.diags_array([rng.standard_normal(side - k) for k in (1, 2)], offsets=[1, 2]).toarray()
    return upper + upper.T


def test_the_dual_matrix_is_whole_and_proves_the_value(splits):
    matrix, shift = banded(), cp.Variable(160)
    inequality = cp.diag(shift) + matrix >> 0
    problem = cp.Problem(cp.Minimize(cp.sum(shift)), [inequality])
    problem.solve(solver="PDHOMOTOPY")
    dual = inequality.dual_value
    assert (problem.status, len(splits), problem.solver_stats.num_iters <= 200) == (cp.OPTIMAL, 1, True)
    assert np.linalg.eigvalsh(np.diag(shift.value) + matrix)[0] > -1e-4
    assert np.linalg.eigvalsh(dual)[0] > -1e-9
    np.testing.assert_allclose(dual.diagonal(), 1, atol=1e-4)
    assert -np.sum(dual * matrix) == pytest.approx(problem.value, rel=1e-4)


@pytest.mark.parametrize("side", [140, 200])
def test_the_largest_eigenvalue_of_a_band_takes_few_iterations(side, splits):
    matrix, top = banded(side), cp.Variable()
    problem = cp.Problem(cp.Minimize(top), [top * np.eye(side) >> matrix])
    problem.solve(solver="PDHOMOTOPY", max_iter=150)
    assert (problem.status, len(splits)) == (cp.OPTIMAL, 1)
    assert problem.value == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-4)


def test_other_terms_stay_beside_it(splits):
    matrix, shift, dense = banded(), cp.Variable(160), np.random.default_rng(1).standard_normal((50, 160))
    cost = cp.sum(shift) + cp.norm(dense @ shift) / 20 + cp.quad_form(shift, matrix @ matrix + np.eye(160)) / 100
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(shift) + matrix >> 0, shift[0] == 4])
    best = problem.solve(solver=cp.CLARABEL)
    assert (problem.solve(solver="PDHOMOTOPY", warm_start=False), len(splits)) == (pytest.approx(best, rel=1e-4), 1)


@pytest.mark.parametrize(
    ("cap", "sign", "status"), [(0.5, 1, cp.INFEASIBLE), (0, 1, cp.INFEASIBLE), (None, -1, cp.UNBOUNDED)]
)
def test_a_split_model_without_a_solution_is_proved_so(cap, sign, status, splits):
    shift = cp.Variable(160, bounds=[None, cap])
    problem = cp.Problem(cp.Minimize(sign * cp.sum(shift)), [cp.diag(shift) + banded() >> 0])
    problem.solve(solver="PDHOMOTOPY", max_iter=500)
    assert (problem.status, bool(splits)) == (status, True)
