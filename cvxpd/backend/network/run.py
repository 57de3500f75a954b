"""A compiled problem run over a network: limits and callbacks that all ranks obey together, and the Report."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpd.backend.answers import Answer, answer, as_solver_error
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.network.copies import places
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.checking.audit import Audit
from cvxpd.canon.reading.variables import present_values
from cvxpd.engine.driver.judge import Ending
from cvxpd.engine.driver.lockstep import Lockstep
from cvxpd.engine.driver.network_judge import NetworkJudge
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.methods.network_workspace import NetworkWorkspace
from cvxpd.engine.metrics.network_form import NetworkForm
from cvxpd.engine.settings import PrimalDual, Settings
from cvxpd.network.gossip import Gossip
from cvxpd.network.graph import extreme_eigenvalues
from cvxpd.network.links import Links


def default_weights(settings: Settings) -> str:
    """Metropolis weights, except that the published primal-dual method takes the Laplacian, as in its paper."""
    algorithm = settings.algorithm
    return "laplacian" if isinstance(algorithm, PrimalDual) and not algorithm.adaptive else "metropolis"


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
        gossip = Gossip.plain(links, links.transport.broadcast(spectrum), squared=weights == "metropolis_squared")
        self.workspace = NetworkWorkspace(self.network, gossip)

    def solve(self, monitor: Monitor, warm_start: bool, started: float) -> tuple[Answer, Ending]:
        """In the ending's candidate each agent still has its own copy."""
        links, transport, options = self.links, self.links.transport, monitor.options
        wishes = transport.everyone((monitor.verbose, options.history, options.callback is not None))
        printing, recording, calling = np.array(wishes, bool).T
        monitor.verbose = bool(printing.any()) and transport.rank == printing.argmax()
        driver = Lockstep(options.settings, monitor, started, links, recording.any(), calling.any())
        start = self.prepared.start(present_values(self.prepared.problem) if warm_start else {})
        audit = Audit(self.prepared.compiled, options.settings.eps_abs, options.settings.eps_rel)
        judge = NetworkJudge(self.workspace, options.settings, audit.settled if audit.needed else None)
        with transport.interrupts.allowed(at_once=transport.size == 1), as_solver_error():
            ending = solve(judge, driver, self.workspace.point_near(start))
        own, x = replace(ending, candidate=self.network.parts(ending.candidate)[0]), ending.candidate.x
        if ending.agreement is not None:
            x = ending.agreement[1].copy()
            x[self._places] = ending.agreement[0]
        traffic = {"rounds": links.rounds, "bytes_sent": links.bytes_sent, "reductions": links.reductions}
        return answer(self.prepared, own, x, self.workspace.units.weights, driver, monitor, **traffic), ending
