"""The methods that gossip. Their recurrences, and the published schedules, are those of one machine."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.homotopy import averaged, smoothing_stage
from cvxpd.algorithms.primal_dual import anchored_primal_dual
from cvxpd.engine.methods.base import Method, SaddleMethod, Step
from cvxpd.engine.methods.homotopy import FixedHomotopy
from cvxpd.engine.methods.primal_dual import FixedPrimalDual
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.metrics import Projecting, Stepping
from cvxpd.network.solver.penalties import NetworkPenalties, Weight
from cvxpd.network.solver.workspace import NetworkTraits, NetworkWorkspace

States = Iterator[tuple[Array, Array]]
#: The shortest stages. Shorter ones adapt sooner, but each costs a sweep and a factorisation, or for a prox step only
#: two reductions.
FIRST_STAGE, FIRST_PROXIMAL_STAGE = 10, 5
#: A stage's smoothing times its length, in units of the level. Less lets the copies drift apart, more slows them all.
SMOOTHING = 3.0
#: A stage this long hands on its mean, which damps oscillation. A shorter one hands on its last x, which is ahead.
AVERAGED_STAGE = 10
#: Weights that have risen this far chase multipliers that grow without end. A certificate needs them to stand still,
#: so they are then held until the iterations have grown by a factor. A smaller one suits data that only looked so.
RUNAWAY, HOLD = 1e6, 4


class _Proximal(SaddleMethod):
    """As in the papers: each agent takes a prox, after a gradient step if the algorithm has one."""

    networked = True

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:

        assert isinstance(workspace, NetworkWorkspace)
        gossips = workspace.traits.gossips(self.metric, self.settings)
        yield from self.iterate(Stepping(workspace.network, gossips, self.settings.adaptive), start)


class ProximalHomotopy(_Proximal, FixedHomotopy):
    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        return self._staged(metric, start) if self.settings.adaptive else super().iterate(metric, start)

    def _staged(self, metric: Metric, start: Point) -> Iterator[Step]:
        """Stages that grow with the time so far, with the level set by how far the iterates moved."""
        (centre, dual), done, settings = metric.scale(start), 0, self.settings
        shortest = settings.stage_length or FIRST_PROXIMAL_STAGE
        level = settings.mu * shortest / (2 * SMOOTHING) if settings.mu else metric.norm**0.5
        for stage in count():
            length = max(shortest, done // 10)
            step = Step(metric.point, stage, SMOOTHING * level / length)
            for state, average in averaged(islice(smoothing_stage(metric, centre, dual, step.smoothing), length)):  # noqa: B007
                yield step
            new = state.x if length < AVERAGED_STAGE else average
            level = metric.rebalanced(level, new - centre, state.dual - dual)
            centre, dual, done = new, state.dual, done + length

    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost has no prox." if isinstance(traits, NetworkTraits) and traits.coupled else None


class ProximalPrimalDual(_Proximal, FixedPrimalDual):
    def refusal(self, traits: Traits) -> str | None:
        return "An agent's cost is not smooth." if isinstance(traits, NetworkTraits) and traits.rough else None


class _Projecting(SaddleMethod):
    """Each agent solves its own equations. Between stages the agents adapt their weights, and the couplings' too."""

    networked = True

    def refusal(self, traits: Traits) -> str | None:
        return None

    @abstractmethod
    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        """The states of one stage, and its smoothing."""

    def steps(self, workspace: Workspace, point: Point) -> Iterator[Step]:

        assert isinstance(workspace, NetworkWorkspace)
        network, form = workspace.network, workspace.form
        metric = Projecting(network, workspace.traits.gossips(self.metric, self.settings))
        unfactored = form.n + np.flatnonzero(metric.plane.matrix_free)
        if not self.settings.adaptive:
            D = Penalties(form, workspace.scales).even()
            D[unfactored] = 1.0
            metric.reweigh(D, [Weight(1.0, np.ones(1)) for _ in network.couplings], point)
            yield from self.iterate(metric, point)
        curvature = Curvature(form)
        if (weights := workspace.learnt) is None:
            weights = workspace.learnt = NetworkPenalties(network, metric.plane.factored)
            weights.adapt(network, curvature, None, point)
        (x, dual), done, held_until = metric.scale(point), 0, 0
        for stage in count():
            D = weights.own.values.copy()
            D[unfactored] = weights.own.level * workspace.scales.weights[unfactored]
            metric.reweigh(D, weights.of_couplings, point)
            length = max(FIRST_STAGE, done // 10)
            states, mu = self.stage(metric, x, dual, length)
            for x, dual in islice(states, length):  # noqa: B007
                yield Step(metric.point, stage, mu)
            earlier, point, done = point, metric.point(), done + length
            if done >= held_until:
                weights.adapt(network, curvature, earlier, point)
                held_until = HOLD * done if network.links.anywhere(weights.own.level > RUNAWAY) else 0


class ProjectingHomotopy(_Projecting, FixedHomotopy):
    def refusal(self, traits: Traits) -> str | None:
        if isinstance(traits, NetworkTraits) and traits.priced:
            return "homotopy cannot keep a coupling by `total`. Leave algorithm='auto', or use 'primal_dual'."
        return None

    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        states = averaged(smoothing_stage(metric, x, dual, 2 / length))
        return ((average, state.dual) for state, average in states), 2 / length


class ProjectingPrimalDual(_Projecting, FixedPrimalDual):
    def stage(self, metric: Projecting, x: Array, dual: Array, length: int) -> tuple[States, float]:
        return anchored_primal_dual(metric, x, dual, 1.0), np.nan


#: Of those that meet a request, the first that does not refuse the form runs it.
NETWORK_METHODS: list[type[Method]] = [ProximalHomotopy, ProjectingHomotopy, ProximalPrimalDual, ProjectingPrimalDual]
