"""Every benchmark model at a small size, with the arguments that `solve` needs for it."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks import field, operators, reported, structured

SCALES = {"robust_pca": 0.2, "fused_signal": 0.02, "network_utility": 0.05, "maximum_entropy": 0.05}


def growing_support(weight):
    """A lasso whose working sets outgrow pivoting, and for a small weight the working sets themselves."""
    rng, x = np.random.default_rng(0), cp.Variable(2400)
    A = rng.normal(size=(700, 2400))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - rng.normal(size=700)) + weight * cp.norm1(x)))


MODELS = (
    {f"field.{name}": partial(field.build, name, 0, 0.12) for name in field.BUILDERS}
    | {f"structured.{name}": partial(structured.build, name, 0, SCALES.get(name, 0.1)) for name in structured.BUILDERS}
    | {f"reported.{build.__name__}": build for build, value in reported.EXPECTED.items() if value != "refused"}
    | {f"screened.{name}": partial(structured.build, name, 0, 0.8) for name in ("lasso", "group_lasso")}
    | {"screened.growing": partial(growing_support, 40), "screened.outgrown": partial(growing_support, 3)}
    | {"operators.fourier": lambda: operators.fourier(0, side=32).problem()}
    | {"operators.tomography": lambda: operators.tomography(0, side=24, views=9).problem()}
    | {"operators.basis_pursuit": lambda: operators.basis_pursuit(0, n=2048)[0]}
)


def keywords(name):
    return field.KEYWORDS.get(name.partition(".")[2], {})


def star_of_agents(cost, agents=5):
    """The problems, the graph and the shared variable for `solve_network`. `cost` takes x and an agent's data."""
    x, data = cp.Variable(3), np.random.default_rng(0).normal(size=(agents, 6, 3))
    return [cost(x, A) for A in data], [(0, leaf) for leaf in range(1, agents)], x


AGENT_COSTS = {
    "median": lambda x, A: cp.Problem(cp.Minimize(cp.norm(x - A[0]))),
    "logistic": lambda x, A: cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)))),
    "robust": lambda x, A: cp.Problem(cp.Minimize(cp.norm1(A @ x - 1))),
    "constrained": lambda x, A: cp.Problem(cp.Minimize(cp.norm1(x - 3 * A[0])), [cp.sum(cp.exp(A @ x)) <= 7]),
}
