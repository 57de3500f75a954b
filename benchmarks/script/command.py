"""Run a program unchanged, and then race cvxpd against its peers on the CVXPY problems that the program solved."""

import argparse
import time
from bisect import bisect
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import cvxpy as cp

from benchmarks.script import models
from benchmarks.script.race import BY_ACCURACY, Comparison, Rules, load_solver, race

#: A model's size is the fastest peer's time. These seconds divide the classes.
SIZE_LIMITS = (0.01, 0.1, 1.0)
SIZES = ("under 10 ms", "10 to 100 ms", "0.1 to 1 s", "over 1 s")


class Table:
    """Markdown that is printed row by row, and lines up in a terminal too."""

    def __init__(self, columns: dict[str, int]) -> None:
        self.widths = [max(width, len(name)) for name, width in columns.items()]
        print()
        self.row(*columns)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: object) -> None:
        print("|", " | ".join(str(cell).ljust(width) for cell, width in zip(cells, self.widths)), "|", flush=True)


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def print_races(captured: Sequence[models.Model], rules: Rules) -> list[Comparison]:
    columns = {"Model": max(len(model.place) for model in captured), "Unknowns": 0, "Solves": 0, "Timed": 9}
    columns |= {"cvxpd, ms": 0, "Iterations": 0, "Method": 10, "Fastest peer": 0, "Peer, ms": 0, "Ratio": 0}
    table, comparisons = Table(columns), []
    for model in captured:
        if model.skipped:
            table.row(model.place, "", model.solves, *[""] * 6, f"skipped: {model.skipped}")
            continue
        for comparison in race(model, rules):
            comparisons.append(comparison)
            ours, peer = comparison.ours, comparison.peer
            timed = f"{comparison.solves} {'later' if comparison.later else 'first'}"
            cells = [model.place, model.copies[0].unknowns, model.solves, timed]
            cells += ["" if ours.failure else figure(1000 * ours.seconds), ours.iterations or "", ours.method]
            cells += ["none", ""] if peer.failure else [peer.solver, figure(1000 * peer.seconds)]
            table.row(*cells, verdict(comparison))
    return comparisons


def verdict(comparison: Comparison) -> str:
    if comparison.ours.failure:
        return f"cvxpd: {comparison.ours.failure}"
    return "no peer is right" if comparison.ratio is None else figure(comparison.ratio)


def print_summary(comparisons: Sequence[Comparison]) -> None:
    if counted := [comparison for comparison in comparisons if comparison.ratio is not None]:
        table = Table({"Timed": 0, "The peer's time": 0, "Models": 0, "Geometric mean": 0, "Least": 0})
        for later in (False, True):
            ratios: dict[str, list[float]] = {size: [] for size in (*SIZES, "any")}
            for comparison in counted:
                if comparison.later == later:
                    ratios[SIZES[bisect(SIZE_LIMITS, comparison.peer.seconds)]].append(comparison.ratio)
                    ratios["any"].append(comparison.ratio)
            for size, found in ratios.items():
                if found:
                    cells = len(found), figure(geometric_mean(found)), figure(min(found))
                    table.row("later" if later else "first", size, *cells)
        print("\nA ratio is the fastest right peer's time over cvxpd's, so above 1 cvxpd is the faster.")
    if left_out := [(not row.ours.failure, not row.peer.failure) for row in comparisons if row.ratio is None]:
        print(
            f"\nRows left out of the means: {left_out.count((False, True))} where only a peer is right, "
            f"{left_out.count((True, False))} where only cvxpd is, and {left_out.count((False, False))} where none is."
        )


def parse(words: Sequence[str]) -> tuple[list[str], Rules]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks script", description=__doc__)
    parser.add_argument("--limit", type=float, default=Rules.limit, help="the seconds that one solve may take")
    parser.add_argument("--steps", type=int, default=Rules.steps, help="the most later solves of a problem to race")
    parser.add_argument("--peers", help=f"with commas; by default those installed of {','.join(BY_ACCURACY)}")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, which is steadier on a busy machine")
    parser.add_argument("program", metavar="PROGRAM.py")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="ARGS", help="passed on to the program")
    given, installed = parser.parse_args(words), cp.installed_solvers()
    peers = given.peers.upper().split(",") if given.peers else [peer for peer in BY_ACCURACY if peer in installed]
    if missing := [peer for peer in peers if peer not in installed]:
        parser.error(f"the solver {missing[0]!r} is not installed; choose from {', '.join(installed)}")
    if not 0 < given.limit < 1e9:
        parser.error("--limit must be a positive number of seconds")
    if given.steps < 0:
        parser.error("--steps cannot be negative")
    if not Path(given.program).is_file():
        parser.error(f"there is no file {given.program!r}")
    clock = time.process_time if given.cpu_time else time.perf_counter
    return [given.program, *given.arguments], Rules(peers, given.limit, given.steps, clock)


def main(words: Sequence[str]) -> None:
    program, rules = parse(words)
    with TemporaryDirectory() as folder:
        status = models.run(program, Path(folder), rules.steps)
        captured = models.read(Path(folder))
    ending = f"ended with status {status}" if status else "finished"
    print(f"\n{program[0]} {ending}. Calls of solve: {sum(model.solves for model in captured)}.")
    if captured:
        print(f"The peers are {', '.join(rules.peers)}.")
        load_solver()
        print_summary(print_races(captured, rules))
