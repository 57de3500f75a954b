"""Rerun the comparisons of docs/performance.md and print their tables: python -m benchmarks [SECTION ...]

To race the problems of your own program: python -m benchmarks script PROGRAM.py [ARGS ...]
"""

import argparse
import subprocess
import sys
from collections.abc import Iterable
from statistics import geometric_mean, median
from time import perf_counter

import numpy as np

from benchmarks import field, large, reported, structured
from benchmarks.measure import OURS, PEERS, Result, fastest, measure

#: The fastest peer with a usable answer, where that is not SCS. `--peers` searches anew, which takes half an hour.
FASTEST = {
    "lasso": "HIGHS",
    "median_regression": "CLARABEL",
    "sparse_logistic": "CLARABEL",
    "support_vector_machine": "CLARABEL",
    "fused_signal": "PIQP",
    "image_denoising": "CLARABEL",
    "norm_constrained_portfolio": "CLARABEL",
    "maximum_entropy": "ECOS",
}


def heading(*columns: str) -> None:
    print()
    row(columns)
    row("---" for _ in columns)


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def seconds(value: float) -> str:
    return f"{value:.3g}"


def multiple(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2g}"


def best_peer(model: str, value: float, peers: Iterable[str], seed: int) -> Result:
    """The fastest peer whose answer agrees with ours. Each is given up once it can no longer be the fastest."""
    results: list[Result] = []
    for peer in peers:
        result = measure(model, peer, seed, limit=min(150, 15 + 2 * fastest(results).seconds if results else 150))
        results.append(result if abs(result.value - value) <= 2e-4 * abs(value) else Result(peer, "no match"))
    return fastest(results)


def race(arguments: argparse.Namespace) -> None:
    ratios = against_peers("structured", {name: FASTEST.get(name, "SCS") for name in structured.BUILDERS}, arguments)
    if arguments.chart:
        chart(ratios, arguments.chart)


def everyday(arguments: argparse.Namespace) -> None:
    against_peers("field", field.FASTEST_PEER, arguments)


def against_peers(suite: str, usual_peers: dict[str, str], arguments: argparse.Namespace) -> dict[str, float]:
    heading("Model", "cvxpd, s", "Iterations", "First call, s", "MB", "Fastest peer", "Peer, s", "Peer, MB", "Ratio")
    ratios = {}
    for name, usual in usual_peers.items():
        ours = measure(f"{suite}.{name}", OURS, arguments.seed)
        peer = best_peer(f"{suite}.{name}", ours.value, arguments.peers or [usual], arguments.seed)
        if ours.failure or peer.failure:
            sys.exit(f"{name} gives no comparison: {ours} against {peer}")
        ratios[name] = ratio = peer.seconds / ours.seconds
        cells = seconds(ours.seconds), ours.iterations, seconds(ours.first), f"{ours.megabytes:.0f}"
        theirs = peer.solver, seconds(peer.seconds), f"{peer.megabytes:.0f}"
        row([f"`{name}`", *cells, *theirs, multiple(ratio)])
    print(f"\nGeometric mean {geometric_mean(ratios.values()):.1f}, least {min(ratios.values()):.2f}")
    return ratios


def chart(ratios: dict[str, float], path: str) -> None:
    from matplotlib.figure import Figure

    names, mean = sorted(ratios, key=ratios.__getitem__), geometric_mean(ratios.values())
    axes = Figure(figsize=(7.5, 5), layout="constrained").subplots()
    bars = axes.barh([name.replace("_", " ") for name in names], [ratios[name] - 1 for name in names], left=1)
    axes.bar_label(bars, [f"{ratios[name]:.0f}" for name in names], padding=3)
    axes.set(xscale="log", xlim=(1, 2 * max(ratios.values())), xlabel="the fastest peer's time over cvxpd's")
    axes.set_title(f"Geometric mean: {mean:.0f} times faster")
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(path, dpi=100)


def algorithms(arguments: argparse.Namespace) -> None:
    names = ("homotopy", "virtual_queue", "primal_dual")
    heading("Model", *(f"`{name}`" for name in names), "`auto` runs")
    for model in structured.BUILDERS:
        cells = [f"`{model}`"]
        for name in names:
            result = measure(f"structured.{model}", OURS, arguments.seed, algorithm=name, time_limit=2)
            cells.append(
                "over 2"
                if result.failure == "user_limit"
                else result.failure or f"{seconds(result.seconds)} ({result.iterations})"
            )
        row([*cells, measure(f"structured.{model}", OURS, arguments.seed).method])


def small(arguments: argparse.Namespace) -> None:
    heading("Model", "cvxpd, ms", "Clarabel, ms", "Ratio")
    ratios = []
    for build in (build for build, expected in reported.EXPECTED.items() if expected != "refused"):
        ours, peer = (measure(f"reported.{build.__name__}", solver) for solver in (OURS, "CLARABEL"))
        if not (ours.failure or peer.failure):
            ratios.append(peer.seconds / ours.seconds)
        times = (result.failure or seconds(1000 * result.seconds) for result in (ours, peer))
        row([f"`{build.__name__}`", *times, "" if ours.failure or peer.failure else multiple(ratios[-1])])
    print(f"\nGeometric mean {geometric_mean(ratios):.1f}")


def resolve(arguments: argparse.Namespace) -> None:
    """The median of 15 fresh models, with the Parameter moved by a share of its size."""
    import cvxpd

    heading("Model", "Change", "First solve, ms", "Second solve, ms", "Ratio")
    rng = np.random.default_rng(arguments.seed)
    for build in (reported.mpc_stage_loop, reported.repeated_nonneg_fit):
        for change in (0.01, 1.0):
            times: list[list[float]] = [[], []]
            for _ in range(15):
                problem = build()
                (parameter,) = problem.parameters()
                for milliseconds in times:
                    started = perf_counter()
                    problem.solve(solver=cvxpd.PDHOMOTOPY)
                    milliseconds.append(1000 * (perf_counter() - started))
                    parameter.value = parameter.value * (1 + change * rng.standard_normal(parameter.shape))
            first, second = map(median, times)
            row([f"`{build.__name__}`", f"{change:.0%}", seconds(first), seconds(second), f"{first / second:.1f}"])


def loops(arguments: argparse.Namespace) -> None:
    from benchmarks.loops import BUILDERS, race

    against = "Fastest peer", "Peer, ms", "Ratio"
    heading("Model", "First solve, ms", *against, "Later solves, ms", *against)
    ratios: dict[str, list[float]] = {"first": [], "again": []}
    for name in BUILDERS:
        times = race(name, arguments.peers or PEERS, arguments.seed)
        if not (ours := times.pop(OURS, None)) or not times:
            sys.exit(f"{name} gives no comparison: {ours} against {times}")
        cells = [f"`{name}`"]
        for solve, found in ratios.items():
            best, peer = min((getattr(theirs, solve), peer) for peer, theirs in times.items())
            found.append(best / getattr(ours, solve))
            cells += [seconds(1000 * getattr(ours, solve)), peer, seconds(1000 * best), multiple(found[-1])]
        row(cells)
    print("\nGeometric means {:.1f} and {:.1f}".format(*map(geometric_mean, ratios.values())))


def threads(arguments: argparse.Namespace) -> None:
    from benchmarks.threads import race

    heading("Everyday models", "One thread, s", "Two threads, s", "Ratio")
    one, two = race(list(field.BUILDERS), (1, 2), arguments.seed)
    row([len(field.BUILDERS), seconds(one), seconds(two), f"{one / two:.2f}"])


START_UP = """
import time, cvxpy
times = [time.perf_counter()]
import cvxpd
times.append(time.perf_counter())
cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(cvxpy.Variable(3) - 1))).solve(solver="PDHOMOTOPY")
print(times[1] - times[0], time.perf_counter() - times[1])
"""


def start_up(arguments: argparse.Namespace) -> None:
    heading("`import cvxpd` after `import cvxpy`, s", "A first small solve, s")
    runs = [subprocess.check_output([sys.executable, "-c", START_UP], text=True).split() for _ in range(5)]
    row(seconds(median(map(float, column))) for column in zip(*runs))


def specialists(arguments: argparse.Namespace) -> None:
    from benchmarks.specialists import rows

    heading("Model", "Specialist", "cvxpd, s", "Specialist, s", "Ratio")
    for name, rival, ours, theirs in rows():
        row([f"`{name}`", rival, seconds(ours), seconds(theirs), multiple(theirs / ours)])


def operators(arguments: argparse.Namespace) -> None:
    from benchmarks.operators import first_solves, race

    heading("Model", "Unknowns", "Status", "Seconds", "Iterations", "MB", "Distance from the truth")
    for cells in first_solves(arguments.seed):
        row(cells)
    heading("Model", "Error in the objective", "cvxpd, s", "PyProximal, s", "Ratio")
    for cells in race(arguments.seed):
        row(cells)


def scaling(arguments: argparse.Namespace) -> None:
    heading("Model", "A tenth of the data", "All of it")
    for name in large.BUILDERS:
        results = (measure(f"large.{name}", OURS, arguments.seed, scale, limit=300) for scale in (0.1, 1.0))
        row([f"`{name}`", *map(summary, results)])


def large_peers(arguments: argparse.Namespace) -> None:
    peers = arguments.peers or PEERS
    heading("Model", *peers)
    for name in large.BUILDERS:
        results = (measure(f"large.{name}", peer, arguments.seed, limit=300) for peer in peers)
        row([f"`{name}`", *map(summary, results)])


def summary(result: Result) -> str:
    return result.failure or f"{seconds(result.seconds)} s, {result.megabytes:.0f} MB, {result.iterations} iterations"


def main() -> None:
    if sys.argv[1:2] == ["script"]:
        from benchmarks.script import command

        return command.main(sys.argv[2:])
    quick = race, everyday, algorithms, small, resolve, loops, threads, start_up
    sections = {run.__name__: run for run in (*quick, specialists, operators, scaling, large_peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)}; all if none is named")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", nargs="+", help=f"try each of these, such as {' '.join(PEERS)}")
    parser.add_argument("--chart", help="a picture file for the race's chart")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    for name in arguments.sections or sections:
        sections[name](arguments)


if __name__ == "__main__":
    main()
