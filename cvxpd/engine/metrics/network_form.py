"""The network form: one rank's agents as a single linear form, in which their copies of a vector must all agree."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.units import Units
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.mosaic import Mosaic
from cvxpd.network.links import Links


@dataclass(frozen=True, eq=False)
class NetworkForm:
    """Minimise the sum over the ranks of `local`, subject to x[copies[i]] being the same for every agent i.

    Its points are those of `pinned`: after the local rows come the values agreed on, with the multipliers nu.
    """

    local: LinearForm
    copies: Array
    links: Links

    @cached_property
    def _with_copies(self) -> Mosaic:
        K, count = self.local.K, self.copies.size
        picks = sp.csr_array((np.ones(count), self.copies.ravel(), np.arange(count + 1)), (count, self.local.n))
        return Mosaic(sp.vstack([K.sparse.array, picks], format="csr"), K.tiles)

    def pinned(self, agreed: Array) -> LinearForm:
        """The local form with each copy held at a value. Its optimum is the network's if the nu add up to zero."""
        values, local = self._for_each_agent(agreed), self.local
        h = local.h.followed_by(replace(Separable.zero(values.size), lower=values, upper=values))
        return replace(local, h=h, K=self._with_copies, offset=np.concatenate([local.offset, np.zeros(values.size)]))

    @cached_property
    def units(self) -> Units:
        """Those of `pinned`, made alike on all ranks: the finest that any rank's data suggests.

        With no data to go on, as where agents only relay, `Units.of` makes the primal unit one and the dual unit the
        same. Such a rank has no say, and takes the others' balance between the two as well.
        """
        own = Units.of(self.pinned(np.zeros(1)))
        scale = np.exp(np.log(own.x[self.copies]).mean()) if self.copies.size else 1.0
        placed, sloped = (bool(self.copies.size and known) for known in (own.primal != 1, own.dual != own.primal))
        levels, voices, *negated = self.links.reduce(
            [np.log(own.level / scale**2) if sloped else 0.0, sloped],
            [-own.primal * scale if placed else -np.inf, -own.dual / scale if sloped else -np.inf],
        )
        primal = -negated[0] / scale if negated[0] > -np.inf else own.primal
        if not voices:
            return replace(own, primal=primal)
        level = own.level if sloped else np.exp(levels / voices) * scale**2
        return replace(own, primal=primal, dual=-negated[1] * scale, level=level)

    @cached_property
    def local_units(self) -> Units:
        return replace(self.units, scale=self.units.scale[: self.local.n + self.local.m])

    def point(self, local: Point, agreed: Array, nu: Array) -> Point:
        z = np.concatenate([local.z, self._for_each_agent(agreed)])
        return Point(local.x, z, local.g, np.concatenate([local.y, nu.ravel()]))

    def parts(self, point: Point) -> tuple[Point, Array, Array]:
        """The arguments that `point` was made from."""
        m, shape = self.local.m, self.copies.shape
        return Point(point.x, point.z[:m], point.g, point.y[:m]), point.z[m:].reshape(shape), point.y[m:].reshape(shape)

    def _for_each_agent(self, values: Array) -> Array:
        return np.broadcast_to(values, self.copies.shape).ravel()
