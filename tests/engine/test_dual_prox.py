"""However the prox of a conjugate is taken, it is the subgradient that the function's own prox finds."""

import numpy as np
import pytest

from cvxpd.engine.metrics.base import DualProximal
from cvxpd.functions.block import Block
from cvxpd.functions.norms import Norm2
from cvxpd.functions.separable import Separable


@pytest.mark.parametrize("cost_on_block", [0.0, 1.0])
@pytest.mark.parametrize("before, after", [(0, 0), (50, 0), (50, 30)])
def test_many_norms_beside_other_rows(before, after, cost_on_block):
    rng, groups = np.random.default_rng(0), 3000
    size, index = before + 2 * groups + after, before + np.arange(2 * groups).reshape(2, groups)
    cost, curvature = rng.standard_normal(size), rng.random(size)
    cost[index], curvature[index] = cost_on_block, 0.0
    norms = Block(Norm2(), index, rng.uniform(0.5, 2, groups))
    h = Separable.zero(size).replace(cost=cost, curvature=curvature, blocks=(norms,))
    weights = h.tie(rng.lognormal(size=size))
    dual_prox = DualProximal(h, weights)
    for mu in (0.5, 3.0):
        rows, y = rng.standard_normal((2, size))
        v = rows + y / (mu * weights)
        z = h.prox(1 / (mu * weights))(v)
        np.testing.assert_allclose(dual_prox(rows, y, mu), mu * weights * (v - z), atol=1e-10)
        np.testing.assert_allclose(dual_prox.pair(), [z, mu * weights * (v - z)], atol=1e-10)
