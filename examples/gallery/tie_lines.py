"""Regions in a chain trade power over tie lines. Each line's flow is known only to the two regions at its ends.

Neighbours have the same price unless the line between them is full.
"""

from collections.abc import Sequence

import cvxpy as cp
import networkx as nx
import numpy as np
from frame import run
from matplotlib.axes import Axes

import cvxpd

DEMAND, CAPACITY = {"night": 0.6, "day": 1.0, "evening": 1.3}, 60.0


def regions(size: int) -> tuple[list[cp.Problem], nx.Graph, list[cp.Variable]]:
    """Each region's first constraint is its balance, whose dual value is its price."""
    rng, agents = np.random.default_rng(0), []
    flows = [cp.Variable(len(DEMAND), bounds=[-CAPACITY, CAPACITY]) for _ in range(size - 1)]
    for inflow, outflow in zip([0, *flows], [*flows, 0]):
        output = cp.Variable((3, len(DEMAND)), bounds=[0, 100])
        cost = cp.sum(rng.uniform(10, 60, 3) @ output) + 0.05 * cp.sum_squares(output)
        demand = rng.uniform(50, 200) * np.array([*DEMAND.values()])
        agents.append(cp.Problem(cp.Minimize(cost), [demand + outflow - inflow == cp.sum(output, axis=0)]))
    return agents, nx.path_graph(size), flows


def main(small: bool, axes: Sequence[Axes]) -> None:
    agents, graph, flows = regions(6 if small else 30)
    best = sum(agents).solve(solver="CLARABEL")
    pooled_prices = np.array([agent.constraints[0].dual_value for agent in agents])

    report = cvxpd.solve_network(agents, graph, shared=flows)
    prices = np.array([agent.constraints[0].dual_value for agent in agents])
    errors = abs(report.value / best - 1), np.abs(prices - pooled_prices).max() / pooled_prices.max()
    print(f"after {report.total_rounds} rounds, the value is within {errors[0]:.0e} of the pooled problem's", end=", ")
    print(f"and the prices within {errors[1]:.0e}")

    left, right = axes
    left.plot(prices, drawstyle="steps-mid", label=list(DEMAND))
    left.plot(pooled_prices, "k.", markersize=3, label=["pooled problem", "_", "_"])
    left.set(title="Prices part at full lines", xlabel="region", ylabel="price of a MWh")
    left.margins(y=0.15)
    left.legend(ncols=4, loc="upper center", fontsize="small")
    right.plot(np.arange(len(flows)) + 0.5, [flow.value for flow in flows], ".-", linewidth=0.7)
    right.hlines([-CAPACITY, CAPACITY], 0, len(flows), color="black", linestyle=":")
    right.set(title="Flows on the lines, and their limits", xlabel="region", ylabel="MW to the next region")


if __name__ == "__main__":
    run(main, __doc__)
