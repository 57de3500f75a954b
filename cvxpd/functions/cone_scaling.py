"""Cone scalings: linear maps S after which the projection onto a cone is still cheap.

ADMM measures distances in a cone's coordinates by |Su|, so S'S takes the place of a scalar penalty. A point u and the
outward normal y there transform as Su and S^-T y. They are complementary, so along each eigenvector of u + y one of
the two vanishes. After each stage, S is multiplied along that eigenvector by

    sqrt((|y| + noise) / (|u| + noise)),    clipped to [1 / STEP, STEP],

and is then raised to the power FADE. With no noise this would make Su and S^-T y equal, as the Nesterov-Todd scaling of
an interior-point method does. `noise` is a multiple of ADMM's residual, so sizes below that change nothing.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.core.vectors import fill

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling_maps import ScalingMap


class ConeScaling(Storage):
    """S = diag(factors) @ map for each group of a block. The function's `tie` accepts the squares of the factors."""

    def __init__(self, size: Size, groups: Size, map: ScalingMap | None, sets_size: cython.bint = True) -> None:
        self.size, self.groups = size, groups
        #: None stands for the identity. An update changes the map in place.
        self.map = map
        #: Whether S also sets a group's overall penalty. If not, that is left to the scalar rule for the penalties.
        self.sets_size = sets_size
        factors = empty(size * groups)
        self.factors = data(factors, size * groups)
        fill(self.factors, size * groups, 1.0)
        #: A view of the factors, with a column for each group.
        self.diagonal = factors.reshape(groups, size).T

    def update(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        """Update S from a point and its normal, both as the present S scales them.

        `pace` is the share of a full update to make, on a logarithmic scale. It applies to the fading too.
        """
        raise NotImplementedError

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """`update` from arrays with a column for each group."""
        points, normals = as_doubles(u.T), as_doubles(y.T)
        point, normal = data(points, self.size * self.groups), data(normals, self.size * self.groups)
        with cython.nogil:
            self.update(point, normal, noise, pace)
