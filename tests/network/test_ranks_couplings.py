"""Two real ranks whose couplings are the same or differ. The ranks run this file as a script."""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from test_mpi import MPIEXEC, mpiexec

import cvxpd
from cvxpd import total

pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec: pip install mpi4py mpich")

WEIGHTS, A = np.array([1.0, 2, 3]), np.array([[1.0, 2, 0], [0, 1, 1]])
#: Couplings of the totals s and t. Only node 0 has a part in s, and only node 1 has one in t.
SAME = {
    "sum": lambda s, t: cp.sum(s) <= 0,
    "sum with a scalar inside": lambda s, t: cp.sum(s + 1) <= 2,
    "weighted sum": lambda s, t: cp.sum(cp.multiply(WEIGHTS, s)) == 1,
    "scaled sum": lambda s, t: cp.sum(2 * s / 3 - WEIGHTS) <= -7,
    "mean": lambda s, t: cp.mean(s + 0.1) <= 0.5,
    "two sums": lambda s, t: cp.sum(s + 1) + cp.sum(t + 1) <= 4,
    "two means": lambda s, t: cp.mean(s + 1) + cp.mean(t + 1) <= 1,
    "sum of a difference": lambda s, t: cp.sum(s - 2 * t) >= 1,
    "one entry": lambda s, t: s[1] + t[0] <= 0,
    "products": lambda s, t: A @ s - (t @ A.T)[::-1] / 2 <= 0,
    "slice": lambda s, t: cp.sum(s[:2] + 1) <= 0,
    "entry by entry": lambda s, t: s <= 0.5,
    "no limit in one entry": lambda s, t: s + t <= np.array([np.inf, 1, 0]),
    "imaginary part": lambda s, t: cp.sum(cp.imag((1 + 2j) * s)) <= 1,
}
#: The couplings of a rank, from its number and a total in which it has a part.
DIFFERENT = {
    "entry": lambda rank, s: [s[rank] <= 0],
    "order of entries": lambda rank, s: [s[:: 1 - 2 * rank] <= 0],
    "weights with one sum": lambda rank, s: [np.roll(WEIGHTS, rank) @ s <= 0],
    "rows of a matrix": lambda rank, s: [np.roll(A, rank, axis=1) @ s <= 0],
    "small change of a weight": lambda rank, s: [(WEIGHTS + np.array([1e-8, -1e-8, 0]) * rank) @ s <= 0],
    "weight beside a huge limit": lambda rank, s: [(1 + rank) * s <= 1e20],
    "limit": lambda rank, s: [s <= 1 + 1e-9 * rank],
    "infinite limit": lambda rank, s: [s <= [1, np.inf][rank]],
    "sense": lambda rank, s: [s >= 0 if rank else s <= 0],
    "equation": lambda rank, s: [s == 0 if rank else s <= 0],
    "order of couplings": lambda rank, s: [s[0] <= 0, s[1] <= 0][:: 1 - 2 * rank],
    "shape": lambda rank, s: [s[: 2 + rank] <= 0],
    "sum and entries": lambda rank, s: [(cp.sum(s) if rank else s) <= 0],
    "shape of the parts": lambda rank, s: [cp.sum(total({rank: s.variables()[0][: 2 + rank]})) <= 0],
    "scalar parts in a sum": lambda rank, s: [cp.sum(total({rank: s.variables()[0][0]}) if rank else s) <= 0],
    "number of totals": lambda rank, s: [s + total({}) <= 0 if rank else s <= 0],
    "no coupling": lambda rank, s: [s <= 0] * rank,
    "real and imaginary": lambda rank, s: [(cp.real, cp.imag)[rank](total({rank: (1 + 1j) * s.variables()[0]})) <= 0],
    "limit with no parts": lambda rank, s: [cp.sum(total({}) if rank else s) <= rank],
    "weight with no parts": lambda rank, s: [(1 + rank) * cp.sum(total({}) if rank else s) <= 0],
    "entry with no parts": lambda rank, s: [(total({}) if rank else s)[rank] <= 0],
    "entry beyond the end": lambda rank, s: [(total({}) if rank else s)[7 * rank] <= 0],
    "sense with no parts": lambda rank, s: [cp.sum(total({})) >= 0 if rank else cp.sum(s) <= 0],
}


def model(nodes):
    variables = {node: cp.Variable(3) for node in nodes}
    return variables, {node: cp.Problem(cp.Minimize(cp.sum_squares(x - 1))) for node, x in variables.items()}


def same(name, nodes):
    variables, agents = model(nodes)
    return agents, SAME[name](*(total({node: variables[node]} if node in nodes else {}) for node in (0, 1)))


def solved(comm, name, nodes):
    agents, coupling = same(name, nodes)
    report = cvxpd.solve_network(agents, [(0, 1)], comm=comm, coupling=[coupling], eps=1e-7, max_iter=1500)
    return report.status, report.value, coupling.dual_value


def refused(comm, name):
    variables, agents = model([comm.rank])
    coupling = DIFFERENT[name](comm.rank, total(variables))
    try:
        return cvxpd.solve_network(agents, [(0, 1)], comm=comm, coupling=coupling, max_iter=100).status
    except ValueError as error:
        return str(error), variables[comm.rank].value


def relayed(comm):
    """Rank 1 has only the relay, which uses a real part."""
    z = cp.Variable((2, 2), hermitian=True)
    target = np.array([[0, 1j], [-1j, 0]])
    costs = {1: cp.sum_squares(cp.real(z))} if comm.rank else {0: cp.sum_squares(z - target), 2: cp.sum_squares(z)}
    agents = {node: cp.Problem(cp.Minimize(cost)) for node, cost in costs.items()}
    return cvxpd.solve_network(agents, [(0, 1), (1, 2)], z, comm, max_iter=1500).value, z.value


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mpi")
    job = mpiexec(2, __file__, folder)
    assert job.returncode == 0, job.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(2)]


@pytest.mark.parametrize("dealt", ["one each", "idle rank"])
@pytest.mark.parametrize("name", SAME)
def test_a_rank_may_have_no_parts_in_a_total(ranks, name, dealt):
    agents, coupling = same(name, [0, 1])
    pooled = cp.Problem(cp.Minimize(sum(agent.objective.expr for agent in agents.values())), [coupling])
    expected = pooled.solve(solver="CLARABEL")
    for status, value, price in (results[name, dealt] for results in ranks):
        assert (status, value) == ("optimal", pytest.approx(expected, rel=1e-5))
        np.testing.assert_allclose(price, coupling.dual_value, atol=1e-3)


@pytest.mark.parametrize("name", DIFFERENT)
def test_different_couplings_are_refused_on_all_ranks(ranks, name):
    for message, value in (results[name] for results in ranks):
        assert "differ" in message and value is None


def test_ranks_agree_on_all_of_a_complex_variable(ranks):
    for value, z in (results["relayed"] for results in ranks):
        assert value == pytest.approx(1, rel=1e-4)
        np.testing.assert_allclose(z, [[0, 0.5j], [-0.5j, 0]], atol=1e-4)


if __name__ == "__main__":
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    found = {name: refused(world, name) for name in DIFFERENT} | {"relayed": relayed(world)}
    found |= {(name, "one each"): solved(world, name, [world.rank]) for name in SAME}
    found |= {(name, "idle rank"): solved(world, name, [0, 1] * world.rank) for name in SAME}
    Path(sys.argv[1], f"{world.rank}.pickle").write_bytes(pickle.dumps(found))
