"""Families of agents, each a function from a node and the shared variable to that node's problem."""

import cvxpy as cp
import numpy as np


def rng(node):
    return np.random.default_rng(100 + node)


def data(node, rows, columns):
    A = rng(node).standard_normal((rows, columns))
    return A, A @ np.cos(np.arange(columns)) + rng(node + 50).standard_normal(rows)


def median(node, x):
    return cp.Problem(cp.Minimize(cp.norm(x - rng(node).uniform(0, 10, x.shape))))


def coordinate_median(node, x):
    return cp.Problem(cp.Minimize(cp.norm1(x - rng(node).uniform(0, 10, x.shape))))


def lasso(node, x):
    A, b = data(node, 3, x.size)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.5 * cp.norm1(x)))


def badly_scaled_squares(node, x):
    A, b = data(node, 4, x.size)
    return cp.Problem(cp.Minimize(cp.sum_squares((A * np.logspace(-2, 2, x.size)) @ x - b)))


def logistic(node, x):
    A, b = data(node, 10, x.size)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + 0.1 * cp.norm1(x)))


def support_vectors(node, x):
    A, b = data(node, 8, x.size)
    slack = cp.Variable(8, nonneg=True)
    return cp.Problem(
        cp.Minimize(0.1 * cp.sum_squares(x) + cp.sum(slack)), [cp.multiply(np.sign(b), A @ x) >= 1 - slack]
    )


def linear_programme(node, x):
    A, _ = data(node, 6, x.size)
    return cp.Problem(cp.Minimize(rng(node + 9).standard_normal(x.size) @ x), [A @ x <= 1 + rng(node).random(6)])


def quadratic_form(node, x):
    A, b = data(node, x.size, x.size)
    return cp.Problem(cp.Minimize(cp.quad_form(x, A.T @ A) + b @ x), [cp.sum(x) == 1, x >= -0.1 * (node + 1)])


def utility(node, x):
    private = cp.Variable(2)
    gain = rng(node).random(x.size) @ cp.log(x) + cp.sum(cp.sqrt(private))
    return cp.Problem(cp.Maximize(gain), [rng(node + 3).random(x.size) @ x + cp.sum(private) <= 3])


def balls(node, x):
    centre = rng(node).standard_normal(x.size)
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x - centre) <= 1 + np.linalg.norm(centre)])


def robust_fit(node, x):
    A, b = data(node, 5, x.size)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + cp.norm_inf(x)))


def entropy(node, x):
    if node:
        return cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * rng(node).standard_normal(x.size))))
    return cp.Problem(cp.Minimize(-cp.sum(cp.entr(x))), [x <= 0.4])


def relay(node, x):
    return median(node, x) if node % 2 == 0 else cp.Problem(cp.Minimize(0 * cp.sum(x)))


def differing(node, x):
    return (median, lasso, support_vectors, balls, robust_fit, logistic)[node % 6](node, x)


def nearest_matrix(node, X):
    target = rng(node).standard_normal(X.shape)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - target) + 0.2 * cp.norm1(X @ np.arange(X.shape[1]))), [cp.sum(X) >= 0.3 * node]
    )


def matrix_regression(node, X):
    A = rng(0).standard_normal((6, X.shape[0])) + 0.1 * node
    return cp.Problem(cp.Minimize(cp.norm(A @ X - rng(node).random((6, X.shape[1])), "fro") + 0.1 * cp.normNuc(X)))


def complex_median(node, x):
    return cp.Problem(cp.Minimize(cp.norm(x - rng(node).random(x.size) - 1j * rng(node + 9).random(x.size))))


def scalar(node, x):
    return cp.Problem(cp.Minimize(cp.exp(x - node / 3) + cp.abs(x - node)))


UNCONSTRAINED = median, coordinate_median, lasso, badly_scaled_squares, logistic, robust_fit, relay
CONSTRAINED = support_vectors, linear_programme, quadratic_form, utility, balls, entropy, differing
#: name: (the agents, the shape of the shared variable, its attributes)
MODELS = {
    **{family.__name__: (family, 6, {}) for family in UNCONSTRAINED + CONSTRAINED},
    "scalar": (scalar, (), {}),
    "matrix": (matrix_regression, (4, 3), {}),
    "nonneg": (lasso, 6, {"nonneg": True}),
    "bounds": (median, 6, {"bounds": [4.5, 5.0]}),
    "semidefinite": (nearest_matrix, (3, 3), {"PSD": True}),
    "symmetric": (nearest_matrix, (3, 3), {"symmetric": True}),
    "diagonal": (nearest_matrix, (3, 3), {"diag": True}),
    "complex": (complex_median, 3, {"complex": True}),
}


def with_limits(limits):
    return lambda node, x: cp.Problem(median(node, x).objective, limits(node, x))


def opposed_planes(node, x):
    return [cp.sum(x) >= 1] if node == 0 else [cp.sum(x) <= (0 if node == 5 else 1e3)]


def private_clash(node, x):
    private = cp.Variable(2)
    return [cp.norm(private) <= 1, cp.sum(private) >= 2 * (node == 3) + cp.abs(x[0])]


def slope(node, x):
    return cp.Problem(cp.Minimize((-1) ** node * x[0] - x[1] + cp.abs(x[2] - node)), [x[1] >= x[0] + node])


def slope_and_clash(node, x):
    return cp.Problem(cp.Minimize(-x[1]), [x[0] == node])


#: name: (the agents, their status)
UNSOLVABLE = {
    "opposed_bounds": (with_limits(lambda node, x: [x >= 1] * (node == 0) + [x <= 0] * (node == 5)), "infeasible"),
    "opposed_planes": (with_limits(opposed_planes), "infeasible"),
    "distant_balls": (with_limits(lambda node, x: [cp.norm(x - node) <= 3]), "infeasible"),
    "private_clash": (with_limits(private_clash), "infeasible"),
    "slope": (slope, "unbounded"),
    "slope_and_clash": (slope_and_clash, "infeasible"),
}


def build(name, nodes):
    family, shape, attributes = MODELS[name] if name in MODELS else (UNSOLVABLE[name][0], 3, {})
    x = cp.Variable(shape, name="x", **attributes)
    return {node: family(node, x) for node in nodes}, x


def centralised(agents):
    """All the agents as one ordinary problem."""
    problems = list(agents.values())
    objective = type(problems[0].objective)(sum(problem.objective.expr for problem in problems))
    return cp.Problem(objective, [constraint for problem in problems for constraint in problem.constraints])


def chain(size):
    return [(node, node + 1) for node in range(size - 1)]
