"""For smooth agents with much data: quasi-Newton steps on the mean cost, which all take alike after each sweep."""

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

#: A step is shortened if it ends going uphill by more than this share of its first slope. Less wastes gradients.
OVERSHOOT = 0.5


class SweptDescent(Method[VirtualQueue]):
    """BFGS from a bound on the Hessian. As on one machine, descent in that bound's metric is the method with no queues.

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
        inverse, at = _inverse(H.reshape(w.size, w.size)), partial(_evaluated, network, rows, start.x)
        gradient, point = at(w)
        move = -inverse @ gradient
        while True:
            yield Step(point)
            new_gradient, point = at(w + move)
            change = new_gradient - gradient
            slope, bend = gradient @ move, change @ move
            if slope + bend > -OVERSHOOT * slope and bend > 0:
                move *= max(-slope / bend, 0.1)
                continue
            if bend > -1e-8 * slope > 0:
                image = inverse @ change / bend
                half = np.outer(move, (1 + change @ image) / (2 * bend) * move - image)
                inverse += half + half.T
            w, gradient = w + move, new_gradient
            move = -inverse @ gradient


def _evaluated(network: NetworkForm, rows: CacheBlocking, x: Array, w: Array) -> tuple[Array, "partial[Point]"]:
    """The mean gradient with w in place of every copy, and the point at which each nu makes up an agent's own to it."""
    form, (coupling,), x = network.local, network.couplings, x.copy()
    x[coupling.places] = w
    z, _, y, pull = rows(x)
    local = Point(x, z, np.array(form.f.plain_gradient(x)), y)
    own = (local.g + pull + (form.P.apply(x) if form.P else 0.0))[coupling.places]
    (mean,) = coupling.channel.mean(own)
    return mean, partial(network.point, local, x[network.places], (mean - own).ravel())


def _inverse(H: Array) -> Array:
    roots = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(H / roots / roots[:, None])
    vectors /= roots[:, None]
    return vectors / np.maximum(values, FLOOR) @ vectors.T
