"""With adaptation off, the iterates are those of the papers' formulas, and depend on nearby data alone."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from agent_models import chain, data

import cvxpd

GRAPH = nx.lollipop_graph(4, 4)
POINTS = np.random.default_rng(0).uniform(0, 10, (8, 3))


def copies_after(iterations, costs, graph, algorithm, **options):
    x = cp.Variable(3)
    agents = [cp.Problem(cp.Minimize(objective), rest) for objective, *rest in (cost(x) for cost in costs)]
    report = cvxpd.solve_network(agents, graph, x, algorithm=algorithm, max_iter=iterations, history=True, **options)
    return np.array(list(report.local.values())), report.history[-1].rounds


def metropolis(graph):
    W = np.zeros((len(graph),) * 2)
    for u, v in graph.edges:
        W[u, v] = W[v, u] = 1 / (1 + max(graph.degree[u], graph.degree[v]))
    return W + np.diag(1 - W.sum(axis=1))


@pytest.mark.parametrize("K", [None, 1, 4, 5])
def test_algorithms_1_and_2_of_the_chebyshev_paper(K):
    A, b = map(np.array, zip(*(data(node, 2, 3) for node in GRAPH)))
    L, L_f, rho = nx.laplacian_matrix(GRAPH).toarray(), max(np.linalg.norm(block, 2) ** 2 for block in A), 0.3
    l_2, l_n = np.linalg.eigvalsh(L)[[1, -1]]
    c1, c2, alpha = (l_n + l_2) / (l_n - l_2), 2 / (l_2 + l_n), 0.5 / L_f
    x = nu = np.zeros((8, 3))
    for _ in range(25):
        moved = x - alpha * (np.einsum("nij,ni->nj", A, np.einsum("nij,nj->ni", A, x) - b) + nu)
        previous, x = x, np.sign(moved) * np.maximum(np.abs(moved) - alpha * 0.1, 0)
        beta = (1 / alpha - L_f) / (1 + 1 / np.cosh(K * np.arccosh(c1)) if K else l_n) - rho
        first = (rho + 2 * beta) * x - (rho + beta) * previous
        a, xi = [1, c1], [first, c1 * first - c1 * c2 * L @ first]
        for _ in range((K or 1) - 1):
            a.append(2 * c1 * a[-1] - a[-2])
            xi.append(2 * c1 * xi[-1] - 2 * c1 * c2 * L @ xi[-1] - xi[-2])
        nu = nu + (first - xi[-1] / a[-1] if K else L @ first)

    costs = [lambda x, i=i: [cp.sum_squares(A[i] @ x - b[i]) / 2 + 0.1 * cp.norm1(x)] for i in GRAPH]
    copies, rounds = copies_after(25, costs, GRAPH, cvxpd.PrimalDual(adaptive=False, alpha=alpha, rho=rho, degree=K))
    np.testing.assert_allclose(copies, x, atol=1e-7)
    assert rounds == 25 * (K or 1)


@pytest.mark.parametrize(("weights", "power"), [("metropolis", 1), ("metropolis_squared", 2)])
def test_the_homotopy_papers_closed_form_step(weights, power):
    """Lemma 4.1, with a radius that binds. The paper's own A = I - W gives G = (I - W)^2."""
    G, D, mu = np.linalg.matrix_power(np.eye(8) - metropolis(GRAPH), power), 5.5, 0.5
    nu = np.zeros((8, 3))
    centre = POINTS - POINTS * np.minimum(1, D / np.linalg.norm(POINTS, axis=1, keepdims=True))
    for _ in range(3):
        mu, previous, thetas, total = mu / 2, nu, [1.0, 1.0], 0
        for _ in range(7):
            ahead = nu + thetas[-1] * (1 / thetas[-2] - 1) * (nu - previous)
            away = POINTS - (centre - ahead / mu)
            distance = np.linalg.norm(away, axis=1, keepdims=True)
            x = POINTS - away / distance * np.clip(distance - 1 / mu, 0, D)
            previous, nu, total = nu, ahead + mu / np.linalg.norm(G, 2) * G @ x, total + x / thetas[-1]
            thetas.append((np.sqrt(thetas[-1] ** 4 + 4 * thetas[-1] ** 2) - thetas[-1] ** 2) / 2)
        centre = total / sum(1 / theta for theta in thetas[1:-1])

    costs = [lambda x, b=b: [cp.norm(x - b), cp.norm(x - b) <= D] for b in POINTS]
    algorithm = cvxpd.Homotopy(adaptive=False, mu=0.5, stage_length=7)
    copies, rounds = copies_after(21, costs, GRAPH, algorithm, weights=weights)
    np.testing.assert_allclose(copies, x, atol=1e-10)
    assert rounds == 21 * power


@pytest.mark.parametrize(
    ("algorithm", "degree"),
    [
        (cvxpd.Homotopy(adaptive=False, mu=1.0, stage_length=3), 1),
        (cvxpd.Homotopy(adaptive=False, mu=1.0, stage_length=3, degree=3), 3),
        (cvxpd.PrimalDual(adaptive=False, alpha=0.2), 1),
        (cvxpd.PrimalDual(adaptive=False, alpha=0.2, degree=2), 2),
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        lambda x, b: [cp.norm(x - b)],
        lambda x, b: [cp.sum_squares(np.tri(3) @ x - b) / 4 + 0.1 * cp.norm1(x)],
        lambda x, b: [cp.norm(np.tri(3) @ x - b), b @ x <= 20],
    ],
)
def test_after_r_rounds_an_iterate_knows_only_data_within_r_hops(algorithm, degree, model):
    """Agent 0's data changes. The last iteration's rounds reach x only in the next, so the front is that far back."""
    points = np.random.default_rng(0).uniform(1, 10, (20, 3))
    changed = np.vstack([-3 * points[:1], points[1:]])
    (first, rounds), (second, _) = (
        copies_after(5, [lambda x, b=b: model(x, b) for b in targets], chain(20), algorithm)
        for targets in (points, changed)
    )
    reached = np.flatnonzero((first != second).any(axis=1))
    assert rounds == 5 * degree
    assert rounds - 2 * degree <= reached.max() <= rounds
