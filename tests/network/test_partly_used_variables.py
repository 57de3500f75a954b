"""Shared variables of which an agent uses only a part, or nothing, against the pooled problem in Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from agent_models import chain

import cvxpd
from cvxpd.backend.network import copies
from cvxpd.linalg.arrays import as_array

pytestmark = pytest.mark.filterwarnings("ignore:Reading from a sparse|Initializing a Constant with a nested list")

PATTERN = ([0, 1, 2], [1, 1, 0])
KINDS = {
    "scalar": ((), {"complex": True}),
    "vector": ((2,), {"complex": True}),
    "matrix": ((2, 3), {"complex": True}),
    "imaginary": ((2,), {"imag": True}),
    "hermitian": ((3, 3), {"hermitian": True}),
    "hermitian of side one": ((1, 1), {"hermitian": True}),
    "real": ((2,), {}),
    "symmetric": ((3, 3), {"symmetric": True}),
    "semidefinite": ((3, 3), {"PSD": True}),
    "diagonal": ((3, 3), {"diag": True}),
    "sparse": ((3, 3), {"sparsity": PATTERN}),
}
#: The cost of the agent that does not use all of z. It has the private variable t.
USES = {
    "real part": lambda z, t: cp.sum_squares(cp.real(z) - 2),
    "imaginary part": lambda z, t: cp.sum_squares(cp.imag(z) - 2),
    "one entry": lambda z, t: cp.square(cp.abs(cp.vec(z, order="C")[-1] - 2)),
    "real part cancels": lambda z, t: cp.sum_squares(cp.imag(z + 1j * t) - 2) + cp.square(t),
    "relay": lambda z, t: cp.square(t - 1),
}


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def distance(z, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *z.shape))
    return cp.sum_squares(cp.vec(z - real - 1j * imaginary, order="F"))


def pooled(agents, coupling=()):
    constraints = [constraint for agent in agents for constraint in agent.constraints]
    return least(sum(agent.objective.expr for agent in agents), *constraints, *coupling).solve(solver="CLARABEL")


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", KINDS)
def test_all_of_the_variable_is_agreed_on(kind, use):
    shape, attributes = KINDS[kind]
    z = cp.Variable(shape, **attributes)
    agents = [least(distance(z, 0)), least(distance(z, 1))]
    agents.insert(1 if use == "relay" else len(kind) % 3, least(USES[use](z, cp.Variable())))
    expected, value = pooled(agents), as_array(z.value)
    report = cvxpd.solve_network(agents, chain(3), [z], eps=1e-7, max_iter=1500)
    assert (report.status, report.value) == ("optimal", pytest.approx(expected, rel=1e-5))
    np.testing.assert_allclose(as_array(z.value), value, atol=1e-3)


def test_neighbours_share_complex_variables_beside_a_resource_and_solve_again():
    u, v, private = cp.Variable(2, complex=True), cp.Variable(2, complex=True), cp.Variable(2, complex=True)
    target = cp.Parameter(complex=True)
    agents = [
        least(cp.sum_squares(cp.imag(u) - 1)),
        least(cp.sum_squares(u - target) + cp.sum_squares(cp.real(v))),
        least(distance(v, 0) + cp.sum_squares(cp.imag(private) - 3)),
    ]
    coupling = [cp.imag(cvxpd.total({0: u, 2: private})) <= 1]
    for target.value, warm_start in ((1 + 2j, None), (2 - 1j, None), (3j, True)):
        seen = []
        report = cvxpd.solve_network(
            agents, chain(3), [u, v], coupling=coupling, warm_start=warm_start, callback=seen.append, max_iter=1500
        )
        assert seen[-1].value_of(private).shape == private.value.shape == (2,)
        reference = [*agents, least(cp.sum_squares(cp.real(private)))]  # CVXPY needs the real part to appear.
        assert (report.status, report.value) == ("optimal", pytest.approx(pooled(reference, coupling), rel=1e-4))


@pytest.mark.parametrize("rows_are_complex", [False, True])
def test_consensus_beside_a_partly_used_variable(rows_are_complex):
    X, z = cp.Variable((3, 2), complex=rows_are_complex), cp.Variable(complex=True)
    cost = cp.sum_squares(cp.real(X) - np.arange(3)[:, None]) + cp.square(cp.imag(z) - 1)
    problem = least(cost, cvxpd.consensus(X, chain(3)))
    assert problem.solve(solver="PDHOMOTOPY", max_iter=1500) == pytest.approx(4, rel=1e-4)
    assert z.value == pytest.approx(1j, abs=1e-4)


def test_a_missing_column_is_an_error_and_not_an_index(monkeypatch):
    monkeypatch.setattr(copies, "may_vanish", lambda *_: [])
    z = cp.Variable(complex=True)
    for order in (1, -1):
        with pytest.raises(cp.SolverError, match="not compiled to the same entries"):
            cvxpd.solve_network([least(cp.square(cp.real(z))), least(distance(z, 0))][::order], chain(2), z)
    assert z.value is None
