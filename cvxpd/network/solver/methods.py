"""Homotopy and PDHG on a network: the recurrences of one machine, in metrics whose product with G is a gossip."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.homotopy import smoothing_stage
from cvxpd.engine.methods.base import UNPROVED, Method, Step
from cvxpd.engine.methods.homotopy import FixedHomotopy
from cvxpd.engine.methods.pdhg import PDHG
from cvxpd.engine.methods.stages import RestartedMethod, Stage
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.sweep import Background
from cvxpd.network.solver.brakes import Brakes
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.metrics import KKTMetric, ProximalMetric
from cvxpd.network.solver.penalties import NetworkPenalties, PenaltyMatrix
from cvxpd.network.solver.workspace import NetworkTraits, NetworkWorkspace

#: A stage this long hands on its mean, which damps oscillation. A shorter one hands on its last x, which is further on.
AVERAGED_STAGE = 10


class _Proximal(RestartedMethod):
    """As in the papers: each agent takes a prox, after a gradient step if the algorithm has one."""

    networked = True

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        assert isinstance(workspace, NetworkWorkspace)
        gossips = workspace.traits.gossips(self.metric, self.settings)
        yield from self.iterate(ProximalMetric(workspace.network, gossips, self.settings.adaptive), start)


class ProximalHomotopy(_Proximal, FixedHomotopy):
    #: A stage costs only two numbers on a sweep, so it can be short.
    shortest_stage = 5
    #: Less smoothing lets the copies drift apart, and more slows them all.
    smoothing_factor = 3.0

    def stage(self, metric: Metric, x: Array, dual: Array, weight: float, length: int) -> Stage:
        stage = super().stage(metric, x, dual, weight, length)
        if length >= AVERAGED_STAGE:
            return stage
        states = smoothing_stage(metric, x, dual, stage.smoothing)
        return Stage(((state.x, state.dual) for state in states), stage.smoothing)

    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost has no prox." if isinstance(traits, NetworkTraits) and traits.coupled else None


class ProximalPDHG(_Proximal, PDHG):
    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost is not smooth." if isinstance(traits, NetworkTraits) and traits.nonsmooth else None


class _Projecting(RestartedMethod):
    """Each agent solves its own equations. Between stages the agents adapt their penalties, and the couplings' too.

    The sweep for the next penalties leaves before a stage ends, by as many iterations as the last one took, and the
    stage goes on until it has arrived.
    """

    networked = True
    #: Shorter stages adapt sooner, but each costs a sweep and a factorisation.
    shortest_stage = 10
    growth = 10

    def refusal(self, traits: Traits) -> str | None:
        return None

    def steps(self, workspace: Workspace, point: Point) -> Iterator[Step]:
        assert isinstance(workspace, NetworkWorkspace)
        network, form, links = workspace.network, workspace.form, workspace.network.links
        metric = KKTMetric(network, workspace.traits.gossips(self.metric, self.settings))
        unfactored = form.n + np.flatnonzero(metric.kkt.matrix_free)
        if not self.settings.adaptive:
            rho = Penalties(form, workspace.scales).even()
            rho[unfactored] = 1.0
            metric.set_penalties(rho, [PenaltyMatrix(1.0, np.ones(1)) for _ in network.couplings], point)
            yield from self.iterate(metric, point)
        curvature = Curvature(form)
        if (penalties := workspace.learnt) is None:
            penalties = workspace.learnt = NetworkPenalties(network, metric.kkt.factored)
            links.finish(penalties.measure(network, curvature))
        x, dual = metric.scale(point)
        measured, done, lag, brakes = point, 0, 0, Brakes(network)
        for stage in count():
            rho = penalties.local.values.copy()
            rho[unfactored] = penalties.local.unadapted[unfactored]
            metric.set_penalties(rho, penalties.of_couplings, point)
            length = max(self.shortest_stage, done // self.growth)
            states, mu = self.stage(metric, x, dual, 1.0, length)
            step, lead = Step(metric.point, stage, mu), max(length - lag, length // 2)
            for x, dual in islice(states, lead):  # noqa: B007
                yield step
            done += lead
            brakes.read(done)
            earlier, measured = measured, metric.point()
            if done >= brakes.held_until:
                update, lag = Background(penalties.adapt(network, curvature, earlier, measured, brakes.may_rise)), 0
                brakes.ask(penalties)
                while not update.is_done(links.now):
                    x, dual = next(states)
                    lag, done = lag + 1, done + 1
                    yield step
            point = metric.point()


class ProjectingHomotopy(_Projecting, FixedHomotopy):
    def refusal(self, traits: Traits) -> str | None:
        if isinstance(traits, NetworkTraits) and traits.priced:
            return "homotopy cannot keep a coupling by `total`. Leave algorithm='auto', or use 'primal_dual'."
        return None

    def guarantee(self, traits: Traits) -> str:
        """The paper's theorem needs a compact X, and here each step minimises over an agent's equations instead."""
        return UNPROVED


class ProjectingPDHG(_Projecting, PDHG):
    """It runs any network form."""


#: Of those that meet a request, the first that does not refuse the form runs it.
NETWORK_METHODS: list[type[Method]] = [ProximalHomotopy, ProjectingHomotopy, ProximalPDHG, ProjectingPDHG]
