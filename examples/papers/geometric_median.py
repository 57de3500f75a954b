"""The homotopy paper's experiment: the geometric median over three random networks, against four baselines.

    python examples/papers/geometric_median.py FOLDER [--small] [--quick]

Every method but cvxpd's default is tuned on a grid, for each network, and each baseline separately for its averaged
and its last iterate. The error is |x - x*| / |x0 - x*| over all the agents' copies, with x0 = 0.
"""

import argparse
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import baselines
import networkx as nx
import numpy as np
from instances import MEDIAN_NETWORKS, median_agents, median_network, median_points, weiszfeld
from matplotlib.figure import Figure

import cvxpd

TARGET, FLOOR = 1e-5, 1e-8
ITERATES = ("last", "averaged")


class Run(NamedTuple):
    setting: str
    rounds: np.ndarray
    #: A row for each iteration: the errors of the last and of the averaged iterate.
    errors: np.ndarray

    def reaching(self, level, column):
        """The iteration from which the error stays at or below the level, or None."""
        above = np.flatnonzero(self.errors[:, column] > level)
        iteration = above[-1] + 2 if above.size else 1
        return iteration if iteration <= len(self.errors) else None

    def score(self, column):
        return self.reaching(TARGET, column) or np.inf, self.errors[-1, column]

    def exponent(self, column):
        """The p of the best fit of iterations = C / error^p, for errors from 0.1 down to the target."""
        levels = [level for level in np.geomspace(0.1, TARGET, 17) if self.reaching(level, column)]
        iterations = [self.reaching(level, column) for level in levels]
        return np.polyfit(-np.log(levels), np.log(iterations), 1)[0] if len(levels) > 2 else np.nan


class Experiment:
    def __init__(self, graph, points, iterations):
        self.graph, self.points, self.iterations = graph, points, iterations
        self.median, self.W = weiszfeld(points), baselines.metropolis(graph)

    def errors(self, *iterates):
        return [np.linalg.norm(x - self.median) / np.linalg.norm(self.median) / len(x) ** 0.5 for x in iterates]

    def baseline(self, method, value, rounds):
        pairs = method(self.W, self.points, value)
        pairs = pairs if method is baselines.fixed_smoothing else baselines.with_average(pairs)
        errors = [self.errors(*pair) for pair in islice(pairs, self.iterations)]
        return Run(f"{value:.2g}", rounds * np.arange(1, len(errors) + 1), np.array(errors))

    def homotopy(self, setting, **options):
        """cvxpd shows the last iterate. The paper's average restarts with each stage, and weighs by 1 / theta."""
        agents, x = median_agents(self.points)
        rounds, errors, stage, theta, average = [], [], None, 1.0, 0.0

        def watch(progress):
            nonlocal stage, theta, average
            theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2 if progress.stage == stage else 1.0
            stage, copies = progress.stage, progress.value_of(x)
            average = average + theta * (copies - average)
            rounds.append(progress.total_rounds)
            errors.append(self.errors(copies, average))
            return max(errors[-1]) < FLOOR

        cvxpd.solve_network(agents, self.graph, x, eps=1e-13, max_iter=self.iterations, callback=watch, **options)
        return Run(setting, np.array(rounds), np.array(errors))

    def published(self, grid):
        """With the paper's A = I - W, and the mu and T with which the solve ends soonest, or else closest."""
        (agents, x), best = median_agents(self.points), (self.iterations, np.inf)
        for mu, T in grid:
            algorithm = cvxpd.Homotopy(adaptive=False, mu=mu, stage_length=T)
            options = {"algorithm": algorithm, "weights": "metropolis_squared"}
            report = cvxpd.solve_network(agents, self.graph, x, eps=TARGET, max_iter=best[0], **options)
            if (score := (report.num_iters, *self.errors(np.array(list(report.local.values()))))) < best:
                best, setting, chosen = score, f"mu={mu:g}, T={T}", options
        return self.homotopy(setting, **chosen)

    def all_runs(self, small, quick):
        grid = np.geomspace(1e-2, 1e2, 3 if small else 13)
        if quick:
            extra = [self.baseline(baselines.pg_extra, 10 * step, 1) for step in grid]
            return {"cvxpd default": [self.homotopy("untuned")], "PG-EXTRA": extra}
        stages = [(0.1, 30)] if small else product((0.1, 0.03, 0.01, 0.003, 0.3, 1.0), (100, 300, 30, 1000))
        return {
            "cvxpd default": [self.homotopy("untuned")],
            "homotopy as published": [self.published(stages)],
            "subgradient": [self.baseline(baselines.subgradient, step, 1) for step in grid],
            "PG-EXTRA": [self.baseline(baselines.pg_extra, 10 * step, 1) for step in grid],
            "Jacobian ADMM": [self.baseline(baselines.jacobian_admm, rho, 2) for rho in grid / 3],
            "fixed smoothing": [self.baseline(baselines.fixed_smoothing, mu, 2) for mu in grid / 1e4],
        }


def draw(best, against, path):
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    axes = figure.subplots(2, len(best), sharex=True, sharey=True, squeeze=False)
    for (column, kind), (place, (size, runs)) in product(enumerate(ITERATES), enumerate(best.items())):
        ax = axes[1 - column, place]
        for name, pair in runs.items():
            run = pair[column]
            steps = run.rounds if against == "rounds" else np.arange(1, len(run.errors) + 1)
            ax.loglog(steps, run.errors[:, column], label=name, linewidth=2 if name == "cvxpd default" else 1.2)
        ax.set(title=f"{size} agents, {kind} iterate", ylim=(FLOOR, 2), xlabel=against, ylabel="relative error")
        ax.grid(alpha=0.3)
        ax.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=80)


def describe(run, column):
    iteration = run.reaching(TARGET, column)
    reached = f"{iteration:,} ({run.rounds[iteration - 1]:,})" if iteration else f"error {run.errors[-1, column]:.0e}"
    return f"{reached:>16}  p={run.exponent(column):5.2f}  {run.setting:16}"


def solve_untuned(name, graph, dimension):
    points = median_points(len(graph), dimension)
    (agents, x), median = median_agents(points), weiszfeld(points)
    report = cvxpd.solve_network(agents, graph, shared=x, eps=1e-6)
    error = np.linalg.norm([x.value, *report.local.values()] - median, axis=1).max() / np.linalg.norm(median)
    cost = f"{report.num_iters} iterations, {report.total_rounds:,} rounds"
    print(f"{name:22}{report.status}, {cost}, worst error {error:.0e}")


def main(folder, small, quick):
    networks, dimension = ([(8, 0.4)], 5) if small else (MEDIAN_NETWORKS, 100)
    print("solve_network with eps=1e-6 and nothing else set")
    for size, connectivity in networks:
        solve_untuned(f"{size} agents, random", median_network(size, connectivity), dimension)
    solve_untuned(f"{size} agents, chain", nx.path_graph(size), dimension)
    best = {}
    for size, connectivity in networks:
        points = median_points(size, dimension)
        iterations = 150 if small else 400 if quick else 3000
        runs = Experiment(median_network(size, connectivity), points, iterations).all_runs(small, quick)
        best[size] = {
            name: [min(trials, key=lambda run: run.score(c)) for c in (0, 1)] for name, trials in runs.items()
        }
        print(f"\n{size} agents: iterations (rounds) to {TARGET:g}, fitted exponent (0.8 is proved), best setting")
        print(f"{'':22}{'last iterate':>16}{'averaged iterate':>43}")
        for name, pair in best[size].items():
            print(f"{name:22}{describe(pair[0], 0)}{describe(pair[1], 1)}", flush=True)
    if quick:
        return
    folder.mkdir(parents=True, exist_ok=True)
    for against in ("iterations", "rounds"):
        draw(best, against, folder / f"median_{against}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="where the plots go")
    parser.add_argument("--small", action="store_true", help="one small network and a coarse grid")
    parser.add_argument("--quick", action="store_true", help="only the default and PG-EXTRA, and no plots")
    main(**vars(parser.parse_args()))
