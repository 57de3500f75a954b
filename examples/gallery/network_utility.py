"""Fair rates for flows that share links, by the virtual-queue method as published.

Each link has a queue that grows by the traffic beyond its capacity. Queue plus excess is the link's price.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    rng, (links, flows) = np.random.default_rng(3), (4, 6) if small else (6, 15)
    routes = rng.permuted(np.tile(np.arange(links) < 2, (flows, 1)), axis=1).T * 1.0  # Each flow crosses two links.
    capacity = rng.uniform(1, 4, links)

    rate = cp.Variable(flows)
    congestion = routes @ rate <= capacity
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), [congestion])

    loads, queues = [], [capacity]

    def follow(progress: cvxpd.Progress) -> None:
        """The method's own update, replayed from its iterates."""
        loads.append(routes @ progress.value_of(rate))
        excess = loads[-1] - capacity
        queues.append(np.maximum(-excess, queues[-1] + excess))

    problem.solve(solver=cvxpd.PDHOMOTOPY, algorithm=cvxpd.VirtualQueue(adaptive=False), callback=follow)
    prices = np.add(queues[1:], loads) - capacity
    print(f"the prices end within {np.abs(prices[-1] - congestion.dual_value).max():.1e} of the dual values")

    left, right = axes
    iterations = np.arange(1, len(loads) + 1)
    left.semilogx(iterations, loads / capacity, label=[f"link {link}" for link in range(links)])
    left.set(title="Traffic fills the links", xlabel="iterations", ylabel="load / capacity")
    left.legend(ncols=2)
    right.semilogx(iterations, prices)
    right.plot(np.full(links, iterations[-1]), congestion.dual_value, "k<", label="dual value")
    right.set(title="The queues become prices", xlabel="iterations", ylabel="queue + load - capacity")
    right.legend()


if __name__ == "__main__":
    run(main, __doc__)
