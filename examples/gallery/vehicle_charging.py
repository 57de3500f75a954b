"""A thousand vehicles share one feeder. Each knows only its own needs, and hears only its neighbours' prices.

Left alone they would all charge in the cheapest hours. The feeder's price rises in just those, until the load fits.
"""

from collections.abc import Sequence

import cvxpy as cp
import networkx as nx
import numpy as np
from frame import run
from matplotlib.axes import Axes

import cvxpd

HOURS = np.arange(24)  # From noon to noon.
TARIFF = 0.22 + 0.1 * np.cos((HOURS - 3) * np.pi / 12)
HOUSEHOLD = 0.9 + 0.7 * np.exp(-(((HOURS - 7) / 3) ** 2)) - 0.4 * np.exp(-(((HOURS - 15) / 4) ** 2))
RATING = 2.3  # In kW for each household, like its own load.


def fleet(size: int) -> tuple[dict[int, cp.Problem], nx.Graph, cp.Constraint]:
    rng, power, agents = np.random.default_rng(0), {}, {}
    for node in range(size):
        home = (rng.integers(3, 10) <= HOURS) & (rng.integers(17, 23) > HOURS)
        power[node] = charge = cp.Variable(24, bounds=[0, 7.0 * home])
        wear = 0.003 * cp.sum_squares(charge)
        agents[node] = cp.Problem(cp.Minimize(TARIFF @ charge + wear), [cp.sum(charge) == rng.uniform(5, 30)])
    feeder = cvxpd.total(power) + size * HOUSEHOLD <= size * RATING
    return agents, nx.random_regular_graph(4, size, seed=0), feeder


def main(small: bool, axes: Sequence[Axes]) -> None:
    size = 30 if small else 1000
    agents, graph, feeder = fleet(size)
    alone = sum(agents.values())
    alone.solve(solver=cvxpd.PDHOMOTOPY)
    unpriced = feeder.args[0].value
    best = cp.Problem(alone.objective, [*alone.constraints, feeder]).solve(solver="CLARABEL")
    pooled_price = feeder.dual_value

    report = cvxpd.solve_network(agents, graph, coupling=[feeder])
    errors = abs(report.value / best - 1), np.abs(feeder.dual_value - pooled_price).max() / pooled_price.max()
    print(f"after {report.total_rounds} rounds, the value is within {errors[0]:.0e} of the pooled problem's", end=", ")
    print(f"and the price within {errors[1]:.0e}")

    left, right = axes
    clock = {"xlabel": "time of day", "xticks": HOURS[::4], "xticklabels": [f"{(12 + h) % 24}:00" for h in HOURS[::4]]}
    left.stairs(feeder.args[0].value, fill=True, alpha=0.6, label="with the price")
    left.stairs(size * HOUSEHOLD, fill=True, color="lightgrey", label="households")
    left.stairs(unpriced, color="C3", label="without the price")
    left.axhline(size * RATING, color="black", linestyle=":", label="the feeder's limit")
    left.set(title=f"The load of {size:,} homes and vehicles", ylabel="kW", **clock)
    left.legend(loc="upper left")
    right.stairs(TARIFF + feeder.dual_value, baseline=None, linewidth=2, label="with the feeder's price")
    right.stairs(TARIFF, baseline=None, color="grey", label="tariff")
    right.plot(HOURS + 0.5, TARIFF + pooled_price, "k.", label="pooled problem")
    right.set(title="The price fills the valley", ylabel="price of a kWh", **clock)
    right.legend(loc="lower left")


if __name__ == "__main__":
    run(main, __doc__)
