"""The primal-dual method for imaging models: an implicit operator, and functions that are not all polyhedral."""

from collections.abc import Iterator

from cvxpd.algorithms.primal_dual import relaxed_primal_dual
from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.primal_dual import FixedPrimalDual, restarted
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.traits import Traits
from cvxpd.forms import Point

#: The shortest stage, and what the iterations so far are divided by for a longer one. Short stages let the steps follow
#: the iterates sooner, on noisier evidence.
SHORTEST, GROWTH = 10, 8


class OverRelaxed(FixedPrimalDual):
    """Curvature damps the spirals that call for an anchor on a linear program, and the anchor then only holds back."""

    metrics, adaptive = ("diagonal",), (True,)

    def refusal(self, traits: Traits) -> str | None:
        form = traits.form
        linear = form.P is None and not form.joint.curved and all(own.function.polyhedral for own in form.joint.blocks)
        return "The anchored steps suit this model better." if form.is_explicit or linear else None

    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        return restarted(relaxed_primal_dual, metric, start, self.settings, SHORTEST, GROWTH)
