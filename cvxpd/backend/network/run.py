"""A compiled problem run over a network: limits and callbacks that all ranks obey together, and the Report."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cvxpd.backend.answers import Answer, answer, as_solver_error
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.checking.audit import Audit
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.settings import PrimalDual, Settings
from cvxpd.engine.termination.results import Result
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.links import Links
from cvxpd.network.solver.form import Coupling, NetworkForm
from cvxpd.network.solver.lockstep import Lockstep
from cvxpd.network.solver.planner import plan_network
from cvxpd.network.solver.termination import NetworkTermination, Totals
from cvxpd.network.solver.workspace import NetworkWorkspace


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
        self, monitor: Monitor, values: Mapping[int, Array], started: float, totals: Totals | None = None
    ) -> tuple[Answer, Result]:
        """Starts from `values`, unless the workspace resumes. In the result's candidate each agent has its own copy."""
        links, transport, options = self.links, self.links.transport, monitor.options
        watching = transport.everyone((monitor.verbose, options.history, options.callback is not None))
        printing, recording, calling = np.array(watching, bool).T
        monitor.verbose = bool(printing.any()) and transport.rank == printing.argmax()
        driver = Lockstep(options.settings, monitor, started, links, recording.any(), calling.any())
        start = self.workspace.last or self.workspace.point_near(self.prepared.start(values))
        audit = Audit(self.prepared.compiled, options.settings.eps_abs, options.settings.eps_rel)
        termination = NetworkTermination(
            self.workspace, options.settings, audit.settled if audit.needed else None, totals
        )
        with transport.interrupts.allowed(at_once=transport.size == 1), as_solver_error():
            result = solve(termination, driver, start, plan_network)
        self.workspace.last = result.candidate
        local_result = replace(result, candidate=self.network.parts(result.candidate)[0])
        common, x = result.agreement or (None, result.candidate.x)
        if common is not None and self._spare is not None:
            x = x.copy()
            x[self._spare] = common[: self._spare.size]
        traffic = {"rounds": links.rounds, "bytes_sent": links.bytes_sent, "reductions": links.reductions}
        return answer(
            self.prepared, local_result, x, self.workspace.scales.penalties, driver, monitor, **traffic
        ), result
