"""A compiled problem run over a network: limits and callbacks that all ranks obey together, and the Report."""

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import Answer, answer, as_solver_error
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.network.prices import Prices
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.checking.audit import Audit
from cvxpd.canon.checking.evaluation import Evaluation
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.settings import PrimalDual, Settings
from cvxpd.engine.termination.results import End, Result
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.links import Links
from cvxpd.network.solver.form import Coupling, NetworkForm
from cvxpd.network.solver.lockstep import Lockstep
from cvxpd.network.solver.planner import plan_network
from cvxpd.network.solver.termination import NetworkTermination
from cvxpd.network.solver.workspace import NetworkWorkspace

#: If the iterations have grown by this factor and by this number while the last test travelled, the penalties have
#: adapted to rounding errors, and a later solve does better without them.
OVERRUN, LEAST_OVERRUN = 1.5, 10


def default_weights(settings: Settings) -> str:
    """Metropolis weights, except that the published primal-dual method takes the Laplacian, as in its paper."""
    algorithm = settings.algorithm
    return "laplacian" if isinstance(algorithm, PrimalDual) and not algorithm.adaptive else "metropolis"


class NetworkRun:
    def __init__(
        self, prepared: Prepared, couplings: list[Coupling], links: Links, weights: str, spare: Array | None = None
    ) -> None:
        """`spare` are the places of a dummy agent's copies. They get the value that the first coupling agrees on."""
        self.prepared, self.links, self._spare = prepared, links, spare
        self.network = NetworkForm(prepared.compiled.form, tuple(couplings), links)
        self.workspace = NetworkWorkspace(self.network, squared=weights == "metropolis_squared")

    def solve(
        self, monitor: Monitor, values: Mapping[int, Array], started: float, prices: Prices | None = None
    ) -> tuple[Answer, Result]:
        """Starts from `values`, unless the workspace resumes. In the result's candidate each agent has its own copy."""
        links, transport, options = self.links, self.links.transport, monitor.options
        printing = np.array(transport.everyone(monitor.verbose), bool)
        monitor.verbose = bool(printing.any()) and transport.rank == printing.argmax()
        driver = Lockstep(options.settings, monitor, started, links)
        driver.join(bool(options.history), options.callback is not None)
        start = self.workspace.last or self.workspace.point_near(self.prepared.start(values))
        model = _Model(self.prepared.compiled, options.settings.eps_abs, options.settings.eps_rel)
        termination = NetworkTermination(self.workspace, options.settings, model, prices)
        with transport.interrupts.allowed(at_once=transport.size == 1), as_solver_error():
            result = solve(termination, driver, start, plan_network)
        self.workspace.last = result.candidate
        if result.end is End.OPTIMAL and driver.iterations > OVERRUN * driver.passed_at + LEAST_OVERRUN:
            self.workspace.learnt = None
        local_result = replace(result, candidate=self.network.parts(result.candidate)[0])
        common, x = result.agreement or (None, result.candidate.x)
        if common is not None and self._spare is not None:
            x = x.copy()
            x[self._spare] = common[: self._spare.size]
        weights = self.workspace.scales.penalties
        verbose, monitor.verbose = monitor.verbose, False  # The counts are not complete before the prices are known.
        found = answer(self.prepared, local_result, x, weights, driver, monitor, **links.traffic)
        if prices:
            prices.write_back(found.solution, priced=found.report.status != cp.UNBOUNDED)
        report = replace(found.report, **links.traffic)
        if result.end is End.OPTIMAL and driver.passed_at < driver.iterations:
            note = f" That was at iteration {driver.passed_at:,}, and the agents went on while the test travelled."
            report = replace(report, message=report.message + note)
        if verbose:
            cost = f"{report.num_iters} iterations and {report.total_rounds} rounds"
            print(f"{report.status} after {cost}, because {result.end.value}")
        return Answer(found.solution, report, found.pending), result


class _Model(Audit):
    """This rank's agents as the user wrote them. Unless an audit is needed, their form is that term for term."""

    def settled(self, x: Array) -> tuple[Array, float]:
        return super().settled(x) if self.needed else (x, 0.0)

    def cost(self, x: Array) -> float:
        compiled, objective = self.compiled, self.compiled.problem.objective
        if self.needed and (value := Evaluation(compiled.values(x), compiled)(objective.expr)) is not None:
            return -value.item() if isinstance(objective, cp.Maximize) else value.item()
        return self._form_objective(x, compiled.form.rows(x))
