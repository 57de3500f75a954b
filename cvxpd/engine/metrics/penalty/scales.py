"""The scaling factors of a form: what counts as large or small, whatever units its data came in.

They set the first penalties, and may tighten the stopping test. The data themselves are never scaled.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.metrics.penalty.coordinate_scales import coordinate_scales
from cvxpd.engine.metrics.penalty.data_sizes import DataSizes, first_penalties
from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.caching import cached_property


@dataclass(eq=False)
class ScalingFactors:
    """Coordinate i of u = (x, z) is typically about `primal * scale[i]`, and its multiplier `dual / scale[i]`."""

    n: int
    scale: Array
    primal: float
    dual: float
    #: A first guess at the ratio of dual to primal distances.
    primal_weight: float

    @classmethod
    def of(cls, form: LinearForm, scale: Array | None = None, by_norms: bool = False) -> "ScalingFactors":
        """`scale` may come from an earlier form with the same matrices. `by_norms` is as in `equilibrate`."""
        data = DataSizes(form)
        scale = coordinate_scales(data, by_norms) if scale is None else scale
        equilibrated = data.equilibrated(scale)
        primal, dual = equilibrated.typical_sizes()
        primal, root_size = primal or 1.0, max(scale.size, 1) ** 0.5
        rms_position = equilibrated.position_norm() / root_size or primal
        rms_gradient = equilibrated.gradient_norm(rms_position) / root_size
        return cls(form.n, scale, primal, dual or primal, rms_gradient / rms_position or 1.0)

    @property
    def x(self) -> Array:
        return self.scale[: self.n]

    @property
    def z(self) -> Array:
        return self.scale[self.n :]

    @cached_property
    def penalties(self) -> Array:
        return first_penalties(self.scale, self.primal_weight)

    def on_columns(self, columns: Array) -> "ScalingFactors":
        return replace(self, n=columns.size, scale=np.concatenate([self.x[columns], self.z]))
