"""Race the solvers on one captured model, and judge their answers against each other."""

import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from statistics import mean

import cvxpy as cp
import numpy as np

import cvxpd
from benchmarks.measure import OURS, Result, fastest, relative_violation
from benchmarks.script.models import Model

#: Two values agree within RELATIVE times their size plus ABSOLUTE. No constraint may be off by more than VIOLATION.
RELATIVE, ABSOLUTE, VIOLATION = 1e-3, 1e-6, 1e-4
#: A point that violates nothing by more than this proves that its value can be reached.
FEASIBLE = 1e-9
#: Each solve is given the best of so many turns, or of fewer once a solver has spent so many seconds on the model.
TURNS, PATIENCE = 4, 1.0
#: The peers in the order in which they run and are believed: the most accurate at their defaults come first.
BY_ACCURACY = ("CLARABEL", "ECOS", "PIQP", "HIGHS", "SCS", "OSQP")


@dataclass(frozen=True)
class Rules:
    peers: Sequence[str] = BY_ACCURACY
    #: The seconds that one solve may take.
    limit: float = 10.0
    #: The most later solves of one problem. A loop's hardest problems often come last.
    steps: int = 200
    clock: Callable[[], float] = time.perf_counter


@dataclass(frozen=True)
class Answer(Result):
    violation: float = np.inf
    maximises: bool = False

    def beats(self, value: float) -> bool:
        """Whether its point proves that the optimum is better than this value."""
        return self.violation <= FEASIBLE and (self.value > value if self.maximises else self.value < value)


@dataclass(frozen=True)
class Comparison:
    """The mean of a model's first solves, or of its later ones."""

    later: bool
    ours: Result
    #: The fastest peer that was always right. If there is none, it has a `failure`.
    peer: Result
    solves: int = 1

    @property
    def ratio(self) -> float | None:
        return None if self.ours.failure or self.peer.failure else self.peer.seconds / self.ours.seconds


def load_solver() -> None:
    """Once, so that every forked process has it. The peers were loaded with CVXPY."""
    cp.Problem(cp.Minimize(cp.norm1(cp.Variable(3) - 1))).solve(solver=cvxpd.PDHOMOTOPY)


def race(model: Model, rules: Rules) -> list[Comparison]:
    ours = _run(model, OURS, rules)
    runs = []
    for peer in rules.peers:
        runs.append(_run(model, peer, rules))
        if all(not theirs.failure and agree(theirs.value, our.value) for theirs, our in zip(runs[-1], ours)):
            # A peer that takes far longer than this one cannot be the fastest.
            rules = replace(rules, limit=min(rules.limit, 2 + 10 * max(result.seconds for result in runs[-1])))
    by_solve = [judged(results) for results in zip(*runs, ours)]
    is_later = [step > 0 for copy in model.copies for step in range(len(copy.steps))]
    comparisons = []
    for later in sorted(set(is_later)):
        solves = [results for results, kind in zip(by_solve, is_later) if kind == later]
        *peers, our_mean = map(_mean, zip(*solves))
        comparisons.append(Comparison(later, our_mean, fastest(peers), len(solves)))
    return comparisons


def agree(value: float, reference: float) -> bool:
    """An infeasible or unbounded problem has an infinite value, which agrees only with itself."""
    return bool(np.isclose(value, reference, rtol=RELATIVE, atol=ABSOLUTE))


def judged(results: Sequence[Answer]) -> list[Answer]:
    """The answers to one problem, with a failure for each that differs from most and does not beat them.

    The earliest wins a tie. An answer that does not count, such as an inaccurate one, still votes with its value.
    """
    candidates = [result.value for result in results if not result.failure]
    right = max(candidates, key=lambda value: sum(agree(result.value, value) for result in results), default=np.nan)
    return [
        result
        if result.failure or agree(result.value, right) or result.beats(right)
        else replace(result, failure=f"value {result.value:.6g} against {right:.6g}")
        for result in results
    ]


def _mean(results: Sequence[Answer]) -> Answer:
    """One solver's mean over several solves, or its first failure."""
    if failed := [result for result in results if result.failure]:
        return failed[0]
    seconds, iterations = mean(result.seconds for result in results), mean(result.iterations for result in results)
    methods = "/".join(dict.fromkeys(result.method for result in results))
    return replace(results[0], seconds=seconds, iterations=round(iterations), method=methods)


def _run(model: Model, solver: str, rules: Rules) -> list[Answer]:
    """A result for each solve, from a process of its own, which may crash or be ended by the time limit."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_take_turns, args=(model, solver, rules, sender))
    process.start()
    sender.close()
    results: dict[int, Answer] = {}
    with receiver, suppress(EOFError):
        while True:
            index, result = receiver.recv()
            first = results.get(index, result)
            results[index] = replace(first, seconds=min(first.seconds, result.seconds))
    process.join()
    missing = Answer(solver, f"no answer in {rules.limit:g} s" if process.exitcode == -signal.SIGALRM else "crashed")
    return [results.get(index, missing) for index in range(sum(len(copy.steps) for copy in model.copies))]


def _take_turns(model: Model, solver: str, rules: Rules, sender: Connection) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Some solvers print from C.
    for ending in (signal.SIGALRM, signal.SIGINT):
        signal.signal(ending, signal.SIG_DFL)
    started = rules.clock()
    for turn in range(TURNS):
        results = []
        for result in _solves(model, solver, rules, check=turn == 0):
            sender.send((len(results), result))
            results.append(result)
        if all(result.failure for result in results) or rules.clock() - started > PATIENCE:
            break


def _solves(model: Model, solver: str, rules: Rules, check: bool) -> Iterator[Answer]:
    for copy in model.copies:
        for problem in copy.replay():
            signal.setitimer(signal.ITIMER_REAL, rules.limit)  # The signal ends the process, even within C code.
            started = rules.clock()
            try:
                problem.solve(solver=solver, **copy.keywords)
                seconds, failure = rules.clock() - started, ""
            except Exception as error:
                failure = f"{type(error).__name__}: {error}".splitlines()[0]
            signal.setitimer(signal.ITIMER_REAL, 0)
            yield Answer(solver, failure) if failure else _answer(problem, solver, seconds, check)


def _answer(problem: cp.Problem, solver: str, seconds: float, check: bool) -> Answer:
    failure = "" if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) else problem.status
    violation = np.inf
    if check and problem.status == cp.OPTIMAL:
        attributes = [constraint for variable in problem.variables() for constraint in variable.domain]
        violation = relative_violation(cp.Problem(problem.objective, problem.constraints + attributes))
        if not violation <= VIOLATION:
            failure = "violates a constraint"
    value, stats = np.nan if problem.value is None else float(problem.value), problem.solver_stats
    iterations = int(stats.num_iters or 0) if stats else 0
    method = getattr(stats.extra_stats, "method", None) if stats and solver == OURS else None
    answer = Answer(solver, failure, seconds, value=value, iterations=iterations, method=method or "")
    return replace(answer, violation=violation, maximises=isinstance(problem.objective, cp.Maximize))
