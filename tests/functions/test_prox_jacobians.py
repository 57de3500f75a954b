"""Each prox's Jacobian against differences."""

import numpy as np
import pytest
from function_table import CASES
from numpy.testing import assert_allclose

from cvxpd.sensitivity.jacobians import prox_jacobian


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_jacobian_is_symmetric_and_agrees_with_differences(case):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        v, first, second = rng.standard_normal((3, *case.shape))
        v, steps = 2 * v, np.exp(rng.normal(size=case.shape[1]))
        prox = case.function.prox_with(np.broadcast_to(steps, case.shape))
        jacobian = prox_jacobian(case.function, v, prox(v), steps)
        assert_allclose(jacobian.apply(first), (prox(v + 1e-6 * first) - prox(v - 1e-6 * first)) / 2e-6, atol=1e-6)
        assert np.vdot(second, jacobian.apply(first)) == pytest.approx(
            np.vdot(first, jacobian.apply(second)), abs=1e-12
        )
        assert jacobian.diagonal.shape == case.shape
        assert -1e-7 <= jacobian.diagonal.min() <= jacobian.diagonal.max() <= 1 + 1e-7
