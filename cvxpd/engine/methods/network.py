"""The methods on a network. The recurrences, and the schedules for fixed weights, are those of one machine."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.homotopy import smoothing_stage
from cvxpd.algorithms.primal_dual import anchored_primal_dual
from cvxpd.engine.methods.base import SaddleMethod, Step
from cvxpd.engine.methods.homotopy import FixedHomotopy
from cvxpd.engine.methods.network_workspace import NetworkTraits, NetworkWorkspace
from cvxpd.engine.methods.primal_dual import FixedPrimalDual
from cvxpd.engine.methods.traits import Traits
from cvxpd.engine.methods.workspace import Workspace
from cvxpd.engine.metrics.network import Projecting, Stepping
from cvxpd.engine.metrics.weights import Balance, Weights
from cvxpd.engine.settings import Unsupported
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.systems import plan_factorisation

States = Iterator[tuple[Array, Array]]
FIRST_STAGE = 10
#: The most that a stage may change one consensus weight, and how far that may stray from their common level.
OWN_STEP, SPREAD = 2.0, 1e2


class _Proximal(SaddleMethod):
    """As in the papers: each agent takes a prox, after a gradient step if the algorithm has one."""

    networked = True

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        assert isinstance(workspace, NetworkWorkspace)
        gossip = workspace.traits.gossip(self.metric, self.degree)
        yield from self.iterate(Stepping(workspace.network, gossip, self.settings.adaptive), start)


class ProximalHomotopy(_Proximal, FixedHomotopy):
    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost has no prox." if isinstance(traits, NetworkTraits) and traits.coupled else None


class ProximalPrimalDual(_Proximal, FixedPrimalDual):
    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost is not smooth." if isinstance(traits, NetworkTraits) and traits.rough else None


class _Projecting(SaddleMethod):
    """Each agent solves its own equations. Between stages the agents adapt their weights, and those of consensus."""

    networked = True

    def refusal(self, traits: Traits) -> str | None:
        return None

    @abstractmethod
    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        """The states of one stage, and its smoothing."""

    def steps(self, workspace: Workspace, point: Point) -> Iterator[Step]:
        assert isinstance(workspace, NetworkWorkspace)
        network, form, plan = workspace.network, workspace.form, None
        if (form.m or form.P is not None) and (plan := plan_factorisation(form.K, form.P, thorough=True)) is None:
            raise Unsupported("The agents' factorisations would not fit in memory. Spread the agents over more ranks.")
        metric = Projecting(network, workspace.traits.gossip(self.metric, self.degree), plan)
        own, copies = Weights(form, workspace.units), network.copies
        if not self.settings.adaptive:
            metric.reweigh(own.even(), np.ones(copies.shape[1]))
            yield from self.iterate(metric, point)
        W = np.exp(network.links.mean(np.log(network.units.weights[copies])))
        (x, dual), done, shared = metric.enter(point), 0, Balance(W.size, OWN_STEP, SPREAD, memory=1.0)
        for stage in count():
            metric.reweigh(own.values, shared.level * shared.own * W)
            length = max(FIRST_STAGE, done // 10)
            states, mu = self.stage(metric, x, dual, length)
            for x, dual in islice(states, length):  # noqa: B007
                yield Step(metric.point, stage, shared.level * mu)
            (earlier, _, earlier_nu), point, done = network.parts(point), metric.point(), done + length
            local, _, nu = network.parts(point)
            own.adapt(local)
            moves = np.hstack([(nu - earlier_nu) ** 2 / metric.W, metric.W * (local.x - earlier.x)[copies] ** 2])
            of_nu, of_x = np.split(network.links.mean(moves), 2)
            shared.adapt(of_nu, of_x, of_nu.sum(), of_x.sum())


class ProjectingHomotopy(_Projecting, FixedHomotopy):
    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        return ((state.average, state.dual) for state in smoothing_stage(metric, x, dual, 2 / length)), 2 / length


class ProjectingPrimalDual(_Projecting, FixedPrimalDual):
    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        return anchored_primal_dual(metric, x, dual, 1.0), np.nan
