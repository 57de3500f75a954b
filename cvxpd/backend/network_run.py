"""A compiled problem run over a network: limits and callbacks that all ranks obey together, and the Report."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.backend.session import STATUSES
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
    solution: Solution
    report: Report
    #: Ctrl-C or the callback's exception, to be raised once the solution has been written back.
    pending: BaseException | None


class NetworkRun:
    def __init__(
        self, prepared: Prepared, copies_in: Callable[[dict], Any], links: Links, agents: int, weights: str
    ) -> None:
        """`copies_in` picks the copies from the variables' values. The first `agents` of them are on the network."""
        self.prepared, self.links, form = prepared, links, prepared.compiled.form
        self._places = places(copies_in(prepared.values_at(form.at(np.arange(1.0, form.n + 1)))))
        self.network = NetworkForm(form, self._places[:agents], links)
        spectrum = links.transport.broadcast(extreme_eigenvalues(links.graph) if links.transport.rank == 0 else None)
        self.gossip = Gossip.plain(links, spectrum, squared=weights == "metropolis_squared")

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
            with transport.holding_interrupts(), one_thread():
                outcome = solve(self.network, self.gossip, options.settings, driver, start, settle)
        except Unfit as error:
            raise cp.SolverError(str(error)) from None
        end, residuals, last = outcome.ending.end, outcome.ending.residuals, outcome.legs[-1]
        if end is End.FAILED:
            raise cp.SolverError(
                "The iterates diverged. Check the scale of the data and any step sizes that you set, or try "
                "algorithm='auto'."
            )
        solution = self.prepared.restore(self._solution(outcome))
        story = [f"{leg.algorithm.name} ran in the {leg.metric} metric because {leg.reason}." for leg in outcome.legs]
        report = Report(
            status=solution.status,
            value=float(solution.opt_val),
            num_iters=driver.iterations,
            form=last.form,
            algorithm=last.algorithm.name,
            metric=last.metric,
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
            gap=residuals.gap,
            message=" ".join([*story, f"The solve stopped because {end.value}."]),
            compile_time=compiled_at - started,
            solve_time=perf_counter() - compiled_at,
            history=monitor.history,
            rounds=links.rounds,
            bytes_sent=links.bytes_sent,
            reductions=links.reductions,
        )
        if verbose:
            print(
                f"{report.status} after {report.num_iters} iterations and {report.rounds} rounds, because {end.value}"
            )
        return Result(outcome, solution, report, KeyboardInterrupt() if end is End.INTERRUPTED else driver.pending)

    def _solution(self, outcome: NetworkOutcome) -> Solution:
        compiled, sign = self.prepared.compiled, self.prepared.sign
        point = self.network.parts(outcome.ending.candidate)[0]
        status = STATUSES.get(outcome.ending.end, cp.USER_LIMIT)
        if status == cp.UNBOUNDED:
            return Solution(status, -sign * np.inf, {}, {}, {})
        weights = self.network.units.weights[: point.u.size]
        duals = compiled.duals(point, weights, certificate=status == cp.INFEASIBLE)
        if outcome.agreement is None:
            return Solution(status, sign * np.inf, {}, duals, {})
        x = outcome.agreement.x.copy()
        x[self._places] = outcome.agreement.shared
        return Solution(status, sign * outcome.ending.residuals.objective, compiled.values(x), duals, {})
