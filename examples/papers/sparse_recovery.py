"""The Chebyshev paper's experiment: sparse recovery by 100 agents, on a chain and on a random graph of mean degree 3.

    python examples/papers/sparse_recovery.py FOLDER [--small] [--quick]

The paper does not give its alpha and rho, so K = 1 and K = 5 each get the best pair from a grid: the one that is
closest to the solution after a third of the run.
"""

import argparse
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
from instances import SparseRecovery, random_network
from matplotlib.figure import Figure

import cvxpd

MEASURES = ("relative error of x", "average suboptimality, |eps1|", "disagreement, eps2")


class Experiment:
    def __init__(self, instance, graph):
        self.instance, self.graph, self.solution = instance, graph, instance.solution()
        self.agents, self.x = instance.agents()
        self.least = instance.cost(np.tile(self.solution, (len(graph), 1)))
        self.tails, self.heads = np.array(graph.edges).T

    def measures(self, copies):
        """The distance, and the paper's equations (28a) and (28b)."""
        distance = np.linalg.norm(copies - self.solution) / np.linalg.norm(self.solution) / len(copies) ** 0.5
        suboptimality = abs(self.instance.cost(copies) - self.least) / len(copies)
        return distance, suboptimality, ((copies[self.tails] - copies[self.heads]) ** 2).sum()

    def run(self, algorithm, iterations):
        """Rows of (iteration, rounds, *measures)."""
        rows = []

        def watch(progress):
            if progress.iteration <= 100 or progress.iteration % 5 == 0:
                rows.append((progress.iteration, progress.total_rounds, *self.measures(progress.value_of(self.x))))

        cvxpd.solve_network(self.agents, self.graph, self.x, algorithm=algorithm, max_iter=iterations, callback=watch)
        return np.array(rows)

    def tuned(self, degree, grid, iterations):
        """L_f is 1 and |G| is below 2, so rho may be any share of (1 / alpha - 1) / 2."""

        def distance(algorithm):
            report = cvxpd.solve_network(self.agents, self.graph, self.x, algorithm=algorithm, max_iter=iterations)
            return self.measures(np.array(list(report.local.values())))[0]

        steps = ({"alpha": alpha, "rho": share * (1 / alpha - 1) / 2} for alpha, share in grid)
        return min((cvxpd.PrimalDual(adaptive=False, degree=degree, **pair) for pair in steps), key=distance)


def reaching(rows, level):
    first = rows[rows[:, 2] <= level][:1]
    return f"{first[0, 0]:,.0f} ({first[0, 1]:,.0f})" if first.size else f"not in {rows[-1, 0]:,.0f}"


def draw(results, path):
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplots(len(results), 4, sharex="col", sharey="col")
    for row, (network, runs) in zip(axes, results.items()):
        for ax, (along, measure) in zip(row, [(0, 0), (1, 0), (0, 1), (0, 2)]):
            for name, rows in runs.items():
                ax.semilogy(rows[:, along], rows[:, 2 + measure], label=name, linewidth=1.2)
            ax.set(title=network, xlabel=("iterations", "rounds")[along], ylabel=MEASURES[measure])
            ax.set_xscale("log" if along else "linear")
            ax.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=75)


def main(folder, small, quick):
    instance, iterations = (SparseRecovery(10, 3, 32, 2), 120) if small else (SparseRecovery(), 1800)
    grid = [(0.5, 0.3)] if small else list(product((0.3, 0.5, 0.7, 0.9), (0.15, 0.5)))
    size, results = len(instance.A), {}
    for network, graph in {"chain": nx.path_graph(size), "random graph": random_network(size, 3 * size // 2)}.items():
        experiment = Experiment(instance, graph)
        methods = {f"K = {K}": experiment.tuned(K, grid, iterations // 3) for K in (() if quick else (1, 5))}
        methods["cvxpd default"] = "auto"
        results[network] = {name: experiment.run(algorithm, iterations) for name, algorithm in methods.items()}
        print(f"\n{network}: iterations (rounds) to come within 10%, 1% and 0.1% of the solution")
        for name, rows in results[network].items():
            steps = "".join(f"{reaching(rows, level):>18}" for level in (0.1, 0.01, 0.001))
            setting = "" if name == "cvxpd default" else f"alpha={methods[name].alpha:g}, rho={methods[name].rho:.2g}"
            print(f"{name:14}{steps}   {setting}", flush=True)
    if quick:
        return
    folder.mkdir(parents=True, exist_ok=True)
    draw(results, folder / "sparse_recovery.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="where the plot goes")
    parser.add_argument("--small", action="store_true", help="10 agents, 32 unknowns and no tuning")
    parser.add_argument("--quick", action="store_true", help="only the default, and no plot")
    main(**vars(parser.parse_args()))
