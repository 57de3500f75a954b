"""A problem with a `cvxpd.consensus` constraint, solved as a network whose agents are the rows of one variable."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import Answer
from cvxpd.backend.network_run import NetworkRun, default_weights
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.dispatch import Leg
from cvxpd.engine.settings import Settings, VirtualQueue
from cvxpd.network.consensus import incidence
from cvxpd.network.links import Links
from cvxpd.network.solve import first_leg
from cvxpd.network.spectrum import pseudo_inverse
from cvxpd.network.transport import Transport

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
                rest = cp.Problem(problem.objective, [own for own in problem.constraints if own is not constraint])
                if any(variable is X for variable in rest.variables()):
                    return cls(constraint, Prepared(rest))
        return None

    def refreshed(self) -> "Consensus":
        return replace(self, rest=self.rest.refreshed())


class GraphModel:
    def __init__(self, consensus: Consensus, settings: Settings) -> None:
        self.constraint, self.settings = consensus.constraint, settings
        X, self.graph = self.constraint.consensus
        weights, prepared = default_weights(settings), consensus.rest
        links = Links(self.graph.weighted(weights), [self.graph.nodes], Transport())
        self._run = NetworkRun(prepared, lambda values: values[X], links, self.graph.size, weights)
        self._X = X

    def first_leg(self) -> Leg:
        return first_leg(self._run.network, self._run.gossip, self.settings)

    def solve(self, options: Options, warm_start: bool, verbose: bool, started: float) -> Answer:
        run, prepared = self._run, self._run.prepared
        result = run.solve(options, warm_start, verbose, started, prepared.as_seen, prepared.values_at)
        solution, report = result.answer.solution, result.report
        point, _, nu = run.network.parts(result.outcome.ending.candidate)
        prepared.compiled.check_curvature(point.x)
        if solution.status != cp.UNBOUNDED:  # The shortest multiplier with B'lambda = nu.
            potential = pseudo_inverse(self.graph)(nu) if self.graph.size > 1 else nu
            solution.dual_vars[self.constraint.id] = np.reshape(
                incidence(self.graph) @ potential, self.constraint.shape
            )
        if result.outcome.agreement is not None:
            report = replace(report, local=dict(zip(self.graph.nodes, prepared.values_at(point)[self._X])))
        return result.answer.reporting(report)


def uses_graph(settings: Settings) -> bool:
    return settings.metric not in ("exact", "diagonal") and not isinstance(settings.algorithm, VirtualQueue)


def on_a_graph(problem: cp.Problem, settings: Settings) -> GraphModel | None:
    """None if the problem, or the method that was asked for, has no use for a graph."""
    consensus = Consensus.found_in(problem) if uses_graph(settings) else None
    return GraphModel(consensus, settings) if consensus else None
