"""Weights shaped like each cone, bound and kink, which draw the point and its multiplier towards the residual."""

import numpy as np

from cvxpd.engine.metrics.penalty.gram_reuse import GramReuse
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.metrics.penalty.update import LEVEL_STEP, UNDAMPED_STAGES, Penalties, balance, movements
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cone_scaling import FADE, STEP, ConeScaling, faded, imbalance
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling

#: A size counts as noise up to this many times the root mean square of the residual, at a kink and in a cone. Less
#: identifies the active set sooner, and more often wrongly.
KINK_NOISE, CONE_NOISE = 3.0, 10.0
#: Once one residual is this near its tolerance, and the other so many times behind it, the level serves the other.
NEARLY, LOPSIDED = 2.0, 10.0


def cone_scalings(form: LinearForm, with_maps: bool) -> dict[int, ConeScaling]:
    """New ones, by the number of their block. A cone that shares its coordinates with a quadratic gets none."""
    blocks = enumerate(form.joint.blocks)
    own = ((number, block.function.cone_scaling(*block.index.shape)) for number, block in blocks if not block.uniform)
    return {
        number: cone_scaling for number, cone_scaling in own if cone_scaling and (with_maps or cone_scaling.map is None)
    }


def scaling_of(form: LinearForm, own: dict[int, ConeScaling], scale: Array) -> Scaling:
    blocks = [(form.joint.blocks[number], cone_scaling.map) for number, cone_scaling in own.items() if cone_scaling.map]
    scaled = tuple(
        ScaledBlock(np.ascontiguousarray(block.index), 1 / scale.take(block.index), map.simplified())
        for block, map in blocks
    )
    return Scaling(scaled) if scaled else IDENTITY


class ConeScaledPenalties(Penalties):
    """Smooth losses, and whatever else has no shape to go by, follow their movement as in `Penalties`."""

    #: A bound may now be a million times as stiff as the level, and an equation must not be less so.
    rigid = 1e6

    def __init__(self, form: LinearForm, scales: ScalingFactors, plan: FactorisationPlan, with_maps: bool) -> None:
        self._with_maps, self._tall = with_maps, plan.tall
        super().__init__(form, scales, plan.shared)

    def _set_form(self, form: LinearForm, scales: ScalingFactors) -> None:
        super()._set_form(form, scales)
        self._form, self._units = form, scales
        self._gram_reuse = self._tall and GramReuse.of(form, self._tall(form.K), scales.weights)

    def reset(self, level: float = 1.0) -> None:
        function, self._own = self._function, cone_scalings(self._form, self._with_maps)
        coned = [function.blocks[number] for number, cone_scaling in self._own.items() if cone_scaling.sets_size]
        kinks = ~function.covered(lambda block: not (block.function.elementwise and block.function.polyhedral))
        kinks &= self._adaptive
        self._kinks, self._stretches = kinks, np.zeros(kinks.size if kinks.any() else 0)
        self._counted, self._count = 1.0 * self._adaptive if self._adaptive.any() else 1.0, self._adaptive.sum()
        self._moving = self._adaptive & ~kinks & ~function.covered(lambda block: block in coned)
        self._rescale()
        super().reset(level)

    def restart(self) -> None:
        super().restart()
        self._errors = 1.0, 1.0

    def loosen(self) -> None:
        self._fade(0.25)
        super().loosen()

    def narrow(self) -> bool:
        apart = np.abs(self._stretches).max(initial=0) > 1
        self._fade(0.5)
        return super().narrow() or apart

    def _fade(self, power: float) -> None:
        """With nothing to learn from, a long step only raises each G to a power."""
        self._stretches *= power
        for number, cone_scaling in self._own.items():
            nothing = np.zeros(self._function.blocks[number].index.shape)
            cone_scaling.adapt(nothing, nothing, 1.0, pace=np.log(power) / np.log(FADE))
        self._rescale()

    def set_residuals(self, primal: float, dual: float) -> None:
        self._errors = primal, dual

    def adapt(self, point: Point, residual: Array | None = None) -> None:
        T, u, y = self.scaling, point.u, point.subgradient
        last, self._last = self._last, (u, y)
        if last is None or residual is None:
            return
        t, normal = T.apply(u), T.dual.apply(y)
        moves = T.apply(u - last[0]), T.dual.apply(y - last[1])
        dual, primal, all_dual, all_primal = movements(*moves, t, normal, self.values, self._counted)
        size = ((self.values * residual) @ residual / max(self._count, 1)) ** 0.5 + 1e-300
        pace = min(1.0, (UNDAMPED_STAGES / (self._rule.stages + 1)) ** 2)
        if self._own:
            self._reshape_cones(t, normal, CONE_NOISE * size, pace)
        if self._stretches.size:
            ratios = _kink_imbalance(*self._function.margins(u, y), self.values, self._kinks, KINK_NOISE * size)
            self._stretches = faded(self._stretches, np.log(ratios), pace / 2, FADE**pace)
        if self._rule.own.size:
            dual, primal = self._pool(dual)[self._where], self._pool(primal)[self._where]
        self._rule.adapt(dual, primal, 1.0, 1.0, self._change_of_level(all_dual, all_primal, u, y))
        self._rescale()
        self._combine()

    def _reshape_cones(self, t: Array, normal: Array, noise: float, pace: float) -> None:
        scaled, roots = self._function.scaled(self.scaling), np.sqrt(self.values)
        normal = (normal - scaled.cost) / roots
        for number, cone_scaling in self._own.items():
            cone_scaling.adapt(*_cone_coordinates(scaled.blocks[number], t, normal, roots), noise, pace)

    def _change_of_level(self, dual: float, primal: float, u: Array, y: Array) -> float:
        pull = self._pull(u, y)
        change = float(balance(dual, primal, LEVEL_STEP)) * (min(pull, 1.0) if self.level > 1 else pull)
        ahead, behind = sorted(self._errors)
        if ahead < NEARLY and behind > LOPSIDED * ahead:
            wanted = min(max(((self._errors[0] + 1e-300) / (self._errors[1] + 1e-300)) ** 0.5, 1 / STEP), STEP)
            return wanted if (change - 1) * (wanted - 1) < 0 else change
        return change

    def _rescale(self) -> None:
        self.scaling = scaling_of(self._form, self._own, self._units.scale)

    def _combine(self) -> None:
        values = self._diagonal()
        if self._stretches.size:
            values = _stretched(values, np.exp(self._stretches), self._function.curvature, self._kinks)
        if self._gram_reuse:
            self._gram_reuse.apply(values, self.level)
        self.values = self._admissible(values)
        for number, cone_scaling in self._own.items():
            block = self._function.blocks[number]
            unit = block.read(self._units.scale) ** 2 if cone_scaling.map else 1.0
            block.write(self.values, block.read(self.values) * unit * cone_scaling.factors**2)


def _cone_coordinates(block: Block, t: Array, normal: Array, roots: Array) -> tuple[Array, Array]:
    """A block's argument and its normal, in the space in which its weights are one."""
    u, y = block.argument(t) * block.read(roots), block.read(normal)
    return (u, y) if block.scale is None else (u / np.abs(block.scale), y * np.sign(block.scale))


@entrywise
def _kink_imbalance(distance: Array, room: Array, weights: Array, kinks: Marks, noise: float) -> Array:
    roots = np.sqrt(weights)
    return np.where(kinks, imbalance(distance * roots, room / roots, noise), 1.0)


@entrywise
def _stretched(weights: Array, factors: Array, curvature: Array, kinks: Marks) -> Array:
    return np.where(kinks, np.maximum(weights * factors**2, curvature), weights)
