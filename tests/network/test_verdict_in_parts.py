"""A point that fails the test of one machine must fail on a network, however its agents are dealt out."""

from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from agent_models import chain
from threaded_ranks import solve_on_ranks

from cvxpd.network.solver.termination import NetworkTermination


@pytest.mark.parametrize("holdings", [[[0, 1]], [[0], [1]]], ids=["one rank", "two ranks"])
@pytest.mark.parametrize(("limit", "status"), [(1.0, "optimal"), (1e-7, "user_limit")])
def test_a_small_limit_of_one_agent_tightens_the_test_of_another(holdings, limit, status):
    """Agent 1's equation is made to miss by 1e-7. That is within eps_abs, but not beside a binding limit as small."""
    agreement = NetworkTermination.agreement

    def model(nodes):
        x, p, q, u, v = (cp.Variable() for _ in range(5))
        agents = {
            0: cp.Problem(cp.Minimize(cp.square(x - 1) + 2 * p + q), [p + q >= limit, p >= 0]),
            1: cp.Problem(cp.Minimize(cp.square(x - 3) + cp.square(u) + cp.square(v)), [u + 2 * v == 0]),
        }
        return {"agents": {node: agents[node] for node in nodes}, "graph": chain(2), "shared": x}

    def spoilt(self, candidate, allowed_gap):
        equations = np.append(self.network.local.equations, np.zeros(self.network.places.size, bool))
        return agreement(self, replace(candidate, z=candidate.z + 1e-7 * equations), allowed_gap)

    with mock.patch.object(NetworkTermination, "agreement", spoilt):
        reports, _ = solve_on_ranks(model, holdings, max_iter=200)
    assert {report.status for report in reports} == {status}
