"""For smooth agents with much data: BFGS on the mean cost. A sweep averages the gradients, and all take one step."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.settings import VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, Point
from cvxpd.forms.cache_blocking import CacheBlocking
from cvxpd.functions.smooth import gradient_alone
from cvxpd.linalg.arrays import Array
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.form import NetworkForm
from cvxpd.network.solver.penalties import FLOOR
from cvxpd.network.solver.workspace import NetworkWorkspace

#: A step is shortened if the derivative at its end exceeds this share of the descent at its start. Less wastes
#: gradients.
OVERSHOOT = 0.5


class SweptDescent(Method[VirtualQueue]):
    """BFGS, from a bound on the Hessian. Like the descent methods of one machine, it is of the virtual-queue family.

    It needs one coupling, of copies that all agents keep, and no other variable.
    """

    name = "bfgs"
    algorithm = VirtualQueue
    citation = "The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno (1970), on the agents' mean cost."
    metrics = ("exact",)
    networked = True
    form = "composite"

    def splits(self, traits: Traits) -> bool:
        return False

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        assert isinstance(workspace, NetworkWorkspace)
        network, composite = workspace.network, CompositeForm(workspace.form)
        channel, places = network.couplings[0].channel, network.couplings[0].places
        bound = np.concatenate([network.local.f.curvature, composite.row_curvature(np.zeros(0), 1.0)])
        curvatures = Curvature(network.local).times(bound, places, np.eye(places.shape[1]))
        w, H = np.split(channel.mean(np.hstack([start.x[places], curvatures]))[0], [places.shape[1]])
        rows = CacheBlocking(network.local, gradient_alone)
        inverse = _inverse(H.reshape(w.size, w.size))
        evaluate = partial(_evaluated, network, rows, start.x)
        gradient, point = evaluate(w)
        move = -inverse @ gradient
        while True:
            yield Step(point)
            new_gradient, point = evaluate(w + move)
            change = new_gradient - gradient
            derivative, curvature = gradient @ move, change @ move
            if derivative + curvature > -OVERSHOOT * derivative and curvature > 0:
                move *= max(-derivative / curvature, 0.1)
                continue
            if curvature > -1e-8 * derivative > 0:  # The BFGS update of the inverse, as a symmetric rank-two sum.
                image = inverse @ change / curvature
                half = np.outer(move, (1 + change @ image) / (2 * curvature) * move - image)
                inverse += half + half.T
            w, gradient = w + move, new_gradient
            move = -inverse @ gradient


def _evaluated(network: NetworkForm, rows: CacheBlocking, x: Array, w: Array) -> tuple[Array, "partial[Point]"]:
    """The mean gradient with w in place of every copy, and the point whose nu is that minus each agent's gradient."""
    form, (coupling,) = network.local, network.couplings
    x = x.copy()
    x[coupling.places] = w
    z, _, y, Ky = rows(x)
    local = Point(x, z, np.array(form.f.plain_gradient(x)), y)
    gradients = (local.g + Ky + (form.P.apply(x) if form.P else 0.0))[coupling.places]
    (mean,) = coupling.channel.mean(gradients)
    return mean, partial(network.point, local, x[network.places], (mean - gradients).ravel())


def _inverse(H: Array) -> Array:
    """The inverse, after scaling H to a unit diagonal and raising its eigenvalues to FLOOR."""
    roots = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(H / roots / roots[:, None])
    vectors /= roots[:, None]
    return vectors / np.maximum(values, FLOOR) @ vectors.T
