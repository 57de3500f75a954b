"""A tall dense matrix whose rows have variables of their own is factored as a thin sparse one with a border."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.functions.cones import SecondOrderCone
from cvxpd.linalg.kkt import choose
from cvxpd.linalg.kkt.bordered import BorderedLDL, without_border
from cvxpd.linalg.kkt.sparse import KKTPattern
from cvxpd.linalg.ldl.analysis import analyse
from cvxpd.linalg.operators.base import Dense
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling


def cones(size, first, rng):
    cone_scaling, v = SecondOrderCone().cone_scaling(size, 3), rng.standard_normal((size, 3))
    u = SecondOrderCone().prox(v, np.ones(v.shape))
    cone_scaling.adapt(u, v - u, noise=0.1, pace=1.0)
    index = first + np.arange(3 * size).reshape(3, size).T
    return Scaling((ScaledBlock(index, rng.lognormal(size=index.shape), cone_scaling.map),))


@pytest.mark.parametrize("size", [0, 3, 8])
def test_it_solves_the_scaled_system(size):
    rng, m, n = np.random.default_rng(size), 50, 46
    chain = sp.diags_array([1.0, -2.0], offsets=[0, -1], shape=(m, n), format="csr")
    K = BlockMatrix(
        chain, (MatrixBlock(Dense(rng.standard_normal((30, 6))), np.arange(5, 35), np.array([3, 9, 4, 20, 21, 45])),)
    )
    layout = cones(size, n + 2, rng) if size else IDENTITY
    pattern = KKTPattern(without_border(K), None, layout)
    system = BorderedLDL(K, None, layout, (pattern, analyse(pattern.graph, thorough=True)))
    for _ in range(2):  # The second time refactors.
        scaling, weights = cones(size, n + 2, rng) if size else IDENTITY, rng.lognormal(size=n + m)
        for block in scaling.blocks:
            weights[block.index] = weights[block.index[0]]
        h, e, p, q = weights[:n], weights[n:], rng.standard_normal(n), rng.standard_normal(m)
        system.factor(h, e, scaling)
        x, y = np.split(system.solve(np.r_[p, q]), [n])
        scaled = np.column_stack([scaling.apply(unit) for unit in np.eye(n + m)])[n:, n:] @ K.matrix()
        np.testing.assert_allclose(h * x + scaled.T @ y, p, atol=1e-9)
        np.testing.assert_allclose(scaled @ x - e * y, q, atol=1e-9)


def insensitive(data, w):
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(cp.abs(data @ w - 1) - 0.3)) + cp.sum_squares(w)))


def test_it_is_chosen_and_follows_new_data(monkeypatch):
    rng, built = np.random.default_rng(0), []
    monkeypatch.setattr(choose, "BorderedLDL", lambda *given, **named: built.append(1) or BorderedLDL(*given, **named))
    data, w = cp.Parameter((600, 40)), cp.Variable(40)
    problem = insensitive(data, w)
    for count in (1, 2):
        data.value = 0.1 + rng.standard_normal(data.shape)
        expected = insensitive(data.value, cp.Variable(40)).solve(solver=cp.CLARABEL)
        assert problem.solve(solver="PDHOMOTOPY") == pytest.approx(expected, rel=1e-4)
        assert len(built) == count
