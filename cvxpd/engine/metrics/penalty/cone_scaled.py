"""ADMM's penalties, set from the sizes of the point and its multiplier at each bound, kink and cone.

At a solution the two are complementary: a coordinate is either away from its bound, or has a non-zero multiplier.
With e the root mean square of ADMM's last residual, and all sizes in the norm that rho defines, a stage ends with

    a bound or kink:  rho_i *= clip((|multiplier_i| + 3e) / (distance_i + 3e), 1/16, 16)
    a cone:           the same along each eigenvector, with 10e, by its `ConeScaling`

and the accumulated factors are then raised to the power 0.9. So rho tends to multiplier / distance, as in an
interior-point method, but only where one of the two stands out from the residual. Large penalties on the active set
and small ones elsewhere make an ADMM step resemble Newton's step.

A cone's penalty is a matrix S'S, with S = diag(factors) @ map. The *map* is the part that is not diagonal, such as a
Lorentz boost. It becomes a change of variables t = Tu, in which rho is diagonal again.

Smooth losses and norms have no such complementarity. Their penalties, and the primal weight that multiplies all, are
set from a stage's *movements*, which are the squared changes of the subgradient and of the point (see `update.py`).
"""

import numpy as np

from cvxpd.engine.metrics.penalty.gram_reuse import GramReuse
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.metrics.penalty.update import PRIMAL_WEIGHT_STEP, UNDAMPED_STAGES, Penalties, balance, movements
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.array_scaling import FADE, STEP, faded, imbalance
from cvxpd.functions.block import Block
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling

#: A size counts as noise up to this many times the root mean square of the residual, at a kink and in a cone. Less
#: identifies the active set sooner, and more often wrongly.
KINK_NOISE, CONE_NOISE = 3.0, 10.0
#: Once one residual is within the first factor of its tolerance, and the other lags by the second, the primal weight
#: may change only in the direction that lowers the lagging one. Acting earlier would disturb the rule on movements.
NEARLY_PASSED, RESIDUAL_RATIO = 2.0, 10.0


def cone_scalings(form: LinearForm, with_maps: bool) -> dict[int, ConeScaling]:
    """New cone scalings, by the number of their block. Without maps, only those that are diagonal.

    A cone that shares its coordinates with a quadratic gets none, since its prox needs equal steps.
    """
    scalings = {}
    for number, block in enumerate(form.joint.blocks):
        cone_scaling = None if block.uniform else block.function.cone_scaling(*block.index.shape)
        if cone_scaling and (with_maps or cone_scaling.map is None):
            scalings[number] = cone_scaling
    return scalings


def scaling_of(form: LinearForm, scalings: dict[int, ConeScaling], scale: Array) -> Scaling:
    """The change of variables T. On each cone with a map, it divides by the scaling factors and applies the map."""
    scaled = []
    for number, cone_scaling in scalings.items():
        if cone_scaling.map:
            index = form.joint.blocks[number].index
            scaled.append(ScaledBlock(index, 1 / scale.take(index), cone_scaling.map))
    return Scaling(tuple(scaled)) if scaled else IDENTITY


class ConeScaledPenalties(Penalties):
    """The rules of the module's docstring. Without maps, cones that would need one follow their movement."""

    #: The factor of a bound can reach 1e6, and that of an equation must not be less.
    equation_factor = 1e6

    def __init__(self, form: LinearForm, scales: ScalingFactors, plan: FactorisationPlan, with_maps: bool) -> None:
        self._with_maps = with_maps
        self._tall = plan.tall
        super().__init__(form, scales, plan.shared)

    def adapt(self, point: Point, residual: Array | None = None) -> None:
        """`residual` is that of ADMM's last step, in the variables t. Here y is the whole subgradient, on x too."""
        T, u, y = self.scaling, point.u, point.subgradient
        last, self._last = self._last, (u, y)
        if last is None or residual is None:
            return
        t, scaled_y = T.apply(u), T.dual.apply(y)
        changes = T.apply(u - last[0]), T.dual.apply(y - last[1])
        dual_moves, primal_moves, dual_sum, primal_sum = movements(*changes, t, scaled_y, self.values, self._counted)
        rms_residual = ((self.values * residual) @ residual / max(self._count, 1)) ** 0.5 + 1e-300
        # The share of a full update that is made. It is one for the first million iterations.
        pace = min(1.0, (UNDAMPED_STAGES / (self._rule.stages + 1)) ** 2)
        if self._cones:
            self._adapt_cones(t, scaled_y, CONE_NOISE * rms_residual, pace)
        if self._log_kink_factors.size:
            self._adapt_kinks(u, y, KINK_NOISE * rms_residual, pace)
        if self._rule.factors.size:
            dual_moves, primal_moves = self._pool(dual_moves)[self._where], self._pool(primal_moves)[self._where]
        # The equal sums leave the primal weight's whole change to the last argument.
        self._rule.adapt(dual_moves, primal_moves, 1.0, 1.0, self._change_of_primal_weight(dual_sum, primal_sum, u, y))
        self._update_scaling()
        self._update_values()

    def set_residuals(self, primal: float, dual: float) -> None:
        self._residuals = primal, dual

    def reset(self, primal_weight: float = 1.0) -> None:
        function = self._function
        self._cones = cone_scalings(self._form, self._with_maps)
        scaled = [function.blocks[number] for number, cone_scaling in self._cones.items() if cone_scaling.sets_size]
        curved = function.covered(lambda block: not (block.function.elementwise and block.function.polyhedral))
        #: Marks the coordinates that have only bounds and kinks.
        self._kinks = self._adaptive & ~curved
        #: Their penalties are multiplied by the squares of these factors, as a cone's are by S'S.
        self._log_kink_factors = np.zeros(self._kinks.size if self._kinks.any() else 0)
        self._moving = self._adaptive & ~self._kinks & ~function.covered(lambda block: block in scaled)
        #: The coordinates whose movement sets the primal weight, as ones and zeros, and how many are adaptive.
        self._counted = 1.0 * self._adaptive if self._adaptive.any() else 1.0
        self._count = self._adaptive.sum()
        self._update_scaling()
        super().reset(primal_weight)

    def restart(self) -> None:
        super().restart()
        self._residuals = 1.0, 1.0

    def moderate(self) -> None:
        self._raise_to(0.25)
        super().moderate()

    def narrow(self) -> bool:
        apart = np.abs(self._log_kink_factors).max(initial=0) > 1
        self._raise_to(0.5)
        return super().narrow() or apart

    def _set_form(self, form: LinearForm, scales: ScalingFactors) -> None:
        super()._set_form(form, scales)
        self._form = form
        self._scale = scales.scale
        self._gram_reuse = self._tall and GramReuse.of(form, self._tall(form.K), scales.penalties)

    def _adapt_kinks(self, u: Array, y: Array, noise: float, pace: float) -> None:
        distances, multipliers = self._function.margins(u, y)
        ratios = _kink_imbalance(distances, multipliers, self.values, self._kinks, noise)
        self._log_kink_factors = faded(self._log_kink_factors, np.log(ratios), pace / 2, FADE**pace)

    def _adapt_cones(self, t: Array, scaled_y: Array, noise: float, pace: float) -> None:
        function, roots = self._function.scaled(self.scaling), np.sqrt(self.values)
        normal = (scaled_y - function.cost) / roots
        for number, cone_scaling in self._cones.items():
            cone_scaling.adapt(*_cone_coordinates(function.blocks[number], t, normal, roots), noise, pace)

    def _change_of_primal_weight(self, dual_move: float, primal_move: float, u: Array, y: Array) -> float:
        """The update of `update.py`, except in two cases.

        The safeguard does not raise a primal weight that is above one. And if only one residual is far from its
        tolerance, a change in the wrong direction gives way to sqrt(primal residual / dual residual).
        """
        safeguard = self._safeguard(u, y)
        if self.primal_weight > 1:
            safeguard = min(safeguard, 1.0)
        change = float(balance(dual_move, primal_move, PRIMAL_WEIGHT_STEP)) * safeguard
        smaller, larger = sorted(self._residuals)
        if smaller < NEARLY_PASSED and larger > RESIDUAL_RATIO * smaller:
            primal_residual, dual_residual = self._residuals
            wanted = min(max(((primal_residual + 1e-300) / (dual_residual + 1e-300)) ** 0.5, 1 / STEP), STEP)
            return wanted if (change - 1) * (wanted - 1) < 0 else change
        return change

    def _raise_to(self, power: float) -> None:
        """Raise each kink's factor and each cone's S to a power. An update from u = y = 0 does only that to S."""
        self._log_kink_factors *= power
        for number, cone_scaling in self._cones.items():
            zeros = np.zeros(self._function.blocks[number].index.shape)
            cone_scaling.adapt(zeros, zeros, 1.0, pace=np.log(power) / np.log(FADE))
        self._update_scaling()

    def _update_scaling(self) -> None:
        self.scaling = scaling_of(self._form, self._cones, self._scale)

    def _update_values(self) -> None:
        rho = self._products()
        if self._log_kink_factors.size:
            rho = _with_kink_factors(rho, np.exp(self._log_kink_factors), self._function.curvature, self._kinks)
        if self._gram_reuse:
            self._gram_reuse.apply(rho, self.primal_weight)
        self.values = self._admissible(rho)
        for number, cone_scaling in self._cones.items():
            block = self._function.blocks[number]
            # Where there is a map, T divides by the scaling factors, so their part of `base` is taken out here.
            unit = block.read(self._scale) ** 2 if cone_scaling.map else 1.0
            block.write(self.values, block.read(self.values) * unit * cone_scaling.diagonal**2)


def _cone_coordinates(block: Block, t: Array, normal: Array, roots: Array) -> tuple[Array, Array]:
    """A block's argument and its normal, in the space in which its penalties are one. `roots` is sqrt(rho)."""
    u, y = block.argument(t) * block.read(roots), block.read(normal)
    return (u, y) if block.scale is None else (u / np.abs(block.scale), y * np.sign(block.scale))


@entrywise
def _kink_imbalance(distances: Array, multipliers: Array, rho: Array, kinks: Marks, noise: float) -> Array:
    roots = np.sqrt(rho)
    return np.where(kinks, imbalance(distances * roots, multipliers / roots, noise), 1.0)


@entrywise
def _with_kink_factors(rho: Array, factors: Array, curvature: Array, kinks: Marks) -> Array:
    """Away from its kinks a coordinate's best penalty is its curvature, so it gets no less."""
    return np.where(kinks, np.maximum(rho * factors**2, curvature), rho)
