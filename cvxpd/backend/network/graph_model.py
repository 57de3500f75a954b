"""A problem with a `cvxpd.consensus` constraint, solved as a network whose agents are the rows of one variable."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import Answer
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.network.consensus import incidence
from cvxpd.backend.network.copies import check_places, may_vanish, numbering, places, with_columns
from cvxpd.backend.network.run import NetworkRun, default_weights
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.reading.variables import present_values
from cvxpd.engine.planning.attempts import variants
from cvxpd.engine.settings import Settings
from cvxpd.network.comm.channel import Channel
from cvxpd.network.comm.links import Links
from cvxpd.network.comm.transport import Transport
from cvxpd.network.graph import pseudo_inverse
from cvxpd.network.solver.form import Coupling
from cvxpd.network.solver.local_kkt import components
from cvxpd.network.solver.methods import NETWORK_METHODS

#: Attributes that tie entries in different rows together, or give the rows different entries.
STRUCTURED = ("symmetric", "PSD", "NSD", "diag", "sparsity")


@dataclass(frozen=True)
class Consensus:
    """A problem's consensus constraint, and all the rest of it."""

    constraint: cp.Constraint
    rest: Prepared

    @classmethod
    def found_in(cls, problem: cp.Problem) -> "Consensus | None":
        for constraint in problem.constraints:
            X = getattr(constraint, "consensus", [None])[0]
            if isinstance(X, cp.Variable) and X.is_real() and not any(X.attributes[name] for name in STRUCTURED):
                rest = cp.Problem(
                    problem.objective, [other for other in problem.constraints if other is not constraint]
                )
                if any(variable is X for variable in rest.variables()):
                    if vanishing := may_vanish(rest):
                        objective = type(rest.objective)(with_columns(rest.objective.expr, vanishing))
                        rest = cp.Problem(objective, rest.constraints)
                    return cls(constraint, Prepared(rest))
        return None

    def refreshed(self) -> "Consensus":
        return replace(self, rest=self.rest.refreshed())


class GraphModel:
    def __init__(self, consensus: Consensus, settings: Settings) -> None:
        self.constraint = consensus.constraint
        X, self.graph = self.constraint.consensus
        weights, prepared = default_weights(settings), consensus.rest
        links = Links(self.graph, [self.graph.nodes], Transport())
        form, rows = prepared.compiled.form, places(numbering(prepared)[X])
        of_rows = [np.unique(of_row) for of_row in components(form.K, form.P)[0][rows]]
        # Rows of X in one connected component of the KKT system are not independent agents.
        joined = np.bincount(np.concatenate(of_rows)).max() > 1
        coupling = Coupling(Channel(links, [links.local_nodes], weights), rows, joined=joined)
        check_places([coupling], form.n)
        self._run = NetworkRun(prepared, [coupling], links, weights)
        self._X = X
        self.traits = self._run.workspace.traits

    def solve(self, options: Options, warm_start: bool, verbose: bool, started: float) -> Answer:
        run, prepared = self._run, self._run.prepared
        monitor = Monitor(options, verbose, prepared.as_seen, prepared.values_at)
        answer, result = run.solve(monitor, present_values(prepared.problem) if warm_start else {}, started)
        point, _, nu = run.network.parts(result.candidate)
        nu = nu.reshape(self.graph.size, -1)
        if answer.report.status != cp.UNBOUNDED:  # The least-norm lambda with B'lambda = nu is B L^+ nu.
            dual = incidence(self.graph) @ (pseudo_inverse(self.graph)(nu) if self.graph.size > 1 else nu)
            answer.solution.dual_vars[self.constraint.id] = np.reshape(dual, self.constraint.shape)
        local = dict(zip(self.graph.nodes, prepared.values_at(point)[self._X])) if result.agreement else None
        return Answer(answer.solution, replace(answer.report, local=local), answer.pending)


def uses_graph(settings: Settings) -> bool:
    networked = settings.algorithm is None or bool(variants(settings.algorithm, NETWORK_METHODS))
    return networked and settings.metric not in ("exact", "diagonal")
