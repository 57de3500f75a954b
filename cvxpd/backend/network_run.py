"""A compiled problem run over a network: limits and callbacks that all ranks obey together, and the Report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import Answer, report_of, solution_of
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.audit import Audit
from cvxpd.canon.variables import present_values
from cvxpd.engine.driver import End
from cvxpd.engine.report import Report
from cvxpd.engine.settings import PrimalDual, Settings, Unfit
from cvxpd.forms import Point
from cvxpd.linalg.threads import one_thread
from cvxpd.network.copies import places
from cvxpd.network.form import NetworkForm
from cvxpd.network.gossip import Gossip
from cvxpd.network.links import Links
from cvxpd.network.lockstep import Lockstep
from cvxpd.network.solve import NetworkOutcome, solve
from cvxpd.network.spectrum import extreme_eigenvalues


def default_weights(settings: Settings) -> str:
    """Metropolis weights, except that the published primal-dual method takes the Laplacian, as in its paper."""
    algorithm = settings.algorithm
    return "laplacian" if isinstance(algorithm, PrimalDual) and not algorithm.adaptive else "metropolis"


@dataclass(frozen=True)
class Result:
    outcome: NetworkOutcome
    answer: Answer
    report: Report


class NetworkRun:
    def __init__(
        self, prepared: Prepared, copies_in: Callable[[dict], Any], links: Links, agents: int, weights: str
    ) -> None:
        """`copies_in` picks the copies from the variables' values. The first `agents` of them are on the network."""
        self.prepared, self.links, form = prepared, links, prepared.compiled.form
        self._places = places(copies_in(prepared.values_at(form.at(np.arange(1.0, form.n + 1)))))
        self.network = NetworkForm(form, self._places[:agents], links)
        with links.transport.interrupts.allowed():
            spectrum = extreme_eigenvalues(links.graph) if links.transport.rank == 0 else None
        self.gossip = Gossip.plain(links, links.transport.broadcast(spectrum), squared=weights == "metropolis_squared")

    def solve(
        self,
        options: Options,
        warm_start: bool,
        verbose: bool,
        started: float,
        as_seen: Callable[[float], float],
        values_at: Callable[[Point], dict],
    ) -> Result:
        links, transport, compiled_at = self.links, self.links.transport, perf_counter()
        wishes = transport.everyone((verbose, options.history, options.callback is not None))
        printing, recording, calling = np.array(wishes, bool).T
        verbose = bool(printing.any()) and transport.rank == printing.argmax()
        monitor = Monitor(options, verbose, as_seen, values_at)
        driver = Lockstep(options.settings, monitor, started, links, recording.any(), calling.any())
        start = self.prepared.start(present_values(self.prepared.problem) if warm_start else {})
        audit = Audit(self.prepared.compiled, options.settings.eps_abs, options.settings.eps_rel)
        settle = audit.settled if audit.needed else None
        try:
            with transport.interrupts.allowed(at_once=transport.size == 1), one_thread():
                outcome = solve(self.network, self.gossip, options.settings, driver, start, settle)
        except Unfit as error:
            raise cp.SolverError(str(error)) from None
        if driver.pending is not None and outcome.ending.end is End.FAILED:
            raise driver.pending
        ending = replace(outcome.ending, candidate=self.network.parts(outcome.ending.candidate)[0])
        x = ending.candidate.x
        if outcome.agreement is not None:
            x = outcome.agreement.x.copy()
            x[self._places] = outcome.agreement.shared
        solution = solution_of(self.prepared, ending, x, self.network.local_units.weights)
        report = report_of(
            solution,
            ending,
            outcome.legs,
            num_iters=driver.iterations,
            compile_time=compiled_at - started,
            solve_time=perf_counter() - compiled_at,
            history=monitor.history,
            rounds=links.rounds,
            bytes_sent=links.bytes_sent,
            reductions=links.reductions,
        )
        if verbose:
            effort = f"{report.num_iters} iterations and {report.rounds} rounds"
            print(f"{report.status} after {effort}, because {ending.end.value}")
        pending = KeyboardInterrupt() if ending.end is End.INTERRUPTED else driver.pending
        return Result(outcome, Answer(solution, pending), report)
