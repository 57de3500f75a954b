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

from __future__ import annotations

from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Marks, Size, Vector, Void, clip, count, item
from cython.cimports.cvxpd.core.storage import copied, data
from cython.cimports.cvxpd.core.vectors import clear, copy, exp_into, largest, log_into
from cython.cimports.cvxpd.engine.metrics.penalty.update import Movement, weight_change
from cython.cimports.cvxpd.functions.cone_scaling import FADE, STEP, faded, imbalance
from cython.cimports.cvxpd.functions.separable import NOT_KINK
from cython.cimports.cvxpd.linalg.scaling_maps import APPLY, INVERSE_ADJOINT
from cython.cimports.libc.math import copysign, log, sqrt

from cvxpd.engine.metrics.penalty.gram_reuse import GramReuse
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.forms import LinearForm
from cvxpd.functions.block import Block
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling

#: A size counts as noise up to this many times the root mean square of the residual, at a kink and in a cone. Less
#: identifies the active set sooner, and more often wrongly.
KINK_NOISE = cython.declare(cython.double, 3.0)
CONE_NOISE = cython.declare(cython.double, 10.0)
#: Once one residual is within the first factor of its tolerance, and the other lags by the second, the primal weight
#: may change only in the direction that lowers the lagging one. Acting earlier would disturb the rule on movements.
NEARLY_PASSED = cython.declare(cython.double, 2.0)
RESIDUAL_RATIO = cython.declare(cython.double, 10.0)
#: The factor of a bound can reach 1e6, and that of an equation must not be less.
EQUATION_FACTOR = 1e6


def cone_scalings(form: LinearForm, with_maps: bool) -> dict[int, Any]:
    """New cone scalings, by the number of their block. Without maps, only those that are diagonal.

    A cone that shares its coordinates with a quadratic gets none, since its prox needs equal steps.
    """
    scalings = {}
    for number, block in enumerate(form.joint.blocks):
        cone_scaling = None if block.uniform else block.function.cone_scaling(block.size, block.groups)
        if cone_scaling and (with_maps or cone_scaling.map is None):
            scalings[number] = cone_scaling
    return scalings


def scaling_of(form: LinearForm, scalings: dict[int, Any], scale: Array) -> Scaling:
    """The change of variables T. On each cone with a map, it divides by the scaling factors and applies the map."""
    scaled = []
    for number, cone_scaling in scalings.items():
        if cone_scaling.map is not None:
            block = form.joint.blocks[number]
            signs = 1.0 if block.scale is None else np.sign(block.scale)
            scaled.append(ScaledBlock(block.index, signs / scale.take(block.index), cone_scaling.map))
    return Scaling(tuple(scaled)) if scaled else IDENTITY


class _Cone:
    """A block and its cone scaling."""

    def __init__(self, block: Block, scaling: ConeScaling) -> None:
        if (block.size, block.groups) != (scaling.size, scaling.groups):
            raise ValueError("A block and its cone scaling differ in shape.")
        self.block, self.scaling = block, scaling

    def centre(self, u: Vector, y: Vector, cost: Vector) -> Void:
        """Take u from the cone's apex, and leave of y only the normal."""
        for k in range(self.block.entries):
            i = self.block.places[k]
            y[i] -= cost[i]
            if self.block.shifts:
                u[i] += self.block.shifts[k] / self.block.scales[k] if self.block.scales else self.block.shifts[k]

    def adapt(self, t: Vector, normal: Vector, rho: Vector, noise: float, pace: float) -> Void:
        """The scaling sees the two in the space in which their penalties are one."""
        size, groups, u, y = self.block.size, self.block.groups, self.block.z, self.block.work
        for g in range(groups):
            for j in range(size):
                k = j * groups + g
                i = self.block.places[k]
                root = sqrt(rho[i])
                if self.block.scales and self.scaling.map is None:  # A map's T has the signs in it.
                    root = copysign(root, self.block.scales[k])
                u[g * size + j], y[g * size + j] = t[i] * root, normal[i] / root
        self.scaling.update(u, y, noise, pace)

    def raise_to(self, power: float) -> Void:
        """An update from u = y = 0 only raises S to a power."""
        clear(self.block.z, self.block.entries)
        self.scaling.update(self.block.z, self.block.z, 1.0, log(power) / log(FADE))

    def apply_factors(self, rho: Vector, scale: Vector) -> Void:
        """Where there is a map, T divides by the scaling factors, so their part of `base` is taken out here."""
        size, groups = self.block.size, self.block.groups
        for g in range(groups):
            for j in range(size):
                i, factor = self.block.places[j * groups + g], self.scaling.factors[g * size + j]
                rho[i] *= (1.0 if self.scaling.map is None else scale[i] * scale[i]) * (factor * factor)

    def release(self, moving: Marks) -> Void:
        """Unmark the coordinates whose overall penalty the scaling sets."""
        for k in range(self.block.entries if self.scaling.sets_size else 0):
            moving[self.block.places[k]] = False


class ConeScaledPenalties(Penalties):
    """The rules of the module's docstring. Without maps, cones that would need one follow their movement."""

    def __init__(self, form: LinearForm, scales: ScalingFactors, plan: FactorisationPlan, with_maps: bool) -> None:
        size: Size = form.n + form.m
        self.with_maps, self.tall, self.scalings = with_maps, plan.tall, cone_scalings(form, with_maps)
        self.kinks, self.log_kink_factors = self.new_marks(size), self.new_vector(size)
        self.t, self.scaled_y = self.new_scratch(size), self.new_scratch(size)
        super().__init__(form, scales, plan.shared, EQUATION_FACTOR)

    def set_form(self, form: Any, scales: Any) -> Void:
        Penalties.set_form(self, form, scales)
        self.form = form
        self.gram_reuse: Any = self.tall and GramReuse.of(form, self.tall(form.K), scales.penalties)
        self.take_scalings(scales.scale, scales.scale is not self.scale_array)
        self.has_kinks, self.adaptive_count = False, 0
        for i in range(self.size):
            self.kinks[i] = self.adaptive[i] and not self.function.kinds[i] & NOT_KINK
            self.has_kinks |= self.kinks[i] != 0
            self.adaptive_count += self.adaptive[i]

    def take_scalings(self, scale: Any, renew: bool) -> Void:
        self.scale, self.scale_array = data(scale, self.size), scale
        self.cones = tuple([_Cone(self.function.blocks[number], cone) for number, cone in self.scalings.items()])
        if renew:
            self.scaling = scaling_of(self.form, self.scalings, scale)

    def update(self, u: Vector, y: Vector, residual: Vector) -> Void:
        """`residual` is that of ADMM's last step, in the variables t. Here y is the whole subgradient, on x too."""
        if self.has_last and residual:
            squares = 0.0
            for i in range(self.size):
                squares += self.rho[i] * residual[i] * residual[i]
            rms_residual, pace = sqrt(squares / max(self.adaptive_count, 1)) + 1e-300, self.rule.pace()
            self.take_changes(u, y)
            if count(self.cones):
                self.scale_point_and_moves(u, y)
            t, scaled_y = self.t if count(self.cones) else u, self.scaled_y if count(self.cones) else y
            counted: Marks = self.adaptive if self.adaptive_count else cython.NULL
            change = self.change_of_primal_weight(self.measure_moves(t, scaled_y, counted), u, y)
            for k in range(count(self.cones)):
                cython.cast(_Cone, item(self.cones, k)).adapt(
                    self.t, self.scaled_y, self.rho, CONE_NOISE * rms_residual, pace
                )
            self.revision += 1
            if self.has_kinks:
                self.adapt_kinks(u, y, KINK_NOISE * rms_residual, pace)
            self.adapt_factors(change)
            self.set_rho()
        copy(u, self.last_u, self.size)
        copy(y, self.last_y, self.size)
        self.has_last = True

    def scale_point_and_moves(self, u: Vector, y: Vector) -> Void:
        """Put the point and its movement into the variables t."""
        copy(u, self.t, self.size)
        copy(y, self.scaled_y, self.size)
        for k in range(count(self.cones)):
            cython.cast(_Cone, item(self.cones, k)).centre(self.t, self.scaled_y, self.function.costs)
        self.scaling.transform(self.t, APPLY)
        self.scaling.transform(self.primal_moves, APPLY)
        self.scaling.transform(self.scaled_y, INVERSE_ADJOINT)
        self.scaling.transform(self.dual_moves, INVERSE_ADJOINT)

    def adapt_kinks(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        distances, ratios, fade = self.t, self.scaled_y, FADE**pace
        self.function.margins_into(u, y, distances, ratios)
        _kink_imbalances(distances, ratios, self.rho, noise, self.size)
        for i in range(self.size):
            ratios[i] = ratios[i] if self.kinks[i] else 1.0
        log_into(ratios, ratios, self.size)
        for i in range(self.size):
            self.log_kink_factors[i] = faded(self.log_kink_factors[i], ratios[i], pace / 2, fade)

    def change_of_primal_weight(self, movement: Movement, u: Vector, y: Vector) -> float:
        """The update of `update.py`, except in two cases.

        The safeguard does not raise a primal weight that is above one. And if only one residual is far from its
        tolerance, a change in the wrong direction gives way to sqrt(primal residual / dual residual).
        """
        safeguard = self.safeguard(u, y)
        change = weight_change(movement) * (min(safeguard, 1.0) if self.rule.primal_weight > 1 else safeguard)
        smaller, larger = min(self.primal_error, self.dual_error), max(self.primal_error, self.dual_error)
        if smaller < NEARLY_PASSED and larger > RESIDUAL_RATIO * smaller:
            wanted = clip(sqrt((self.primal_error + 1e-300) / (self.dual_error + 1e-300)), 1 / STEP, STEP)
            return wanted if (change - 1) * (wanted - 1) < 0 else change
        return change

    def start_from(self, primal_weight: float) -> Void:
        if self.revision:
            with cython.gil:
                self.scalings = cone_scalings(self.form, self.with_maps)
                self.take_scalings(self.scale_array, True)
        clear(self.log_kink_factors, self.size)
        Penalties.start_from(self, primal_weight)
        for k in range(count(self.cones)):
            cython.cast(_Cone, item(self.cones, k)).release(self.rule.moving)
        self.rule.any_moving = False
        for i in range(self.size):
            if self.kinks[i]:
                self.rule.moving[i] = False
            elif self.rule.moving[i]:
                self.rule.any_moving = True

    def fade(self) -> Void:
        self.raise_to(0.25)
        Penalties.fade(self)

    def narrow(self) -> bool:
        apart: bool = largest(self.log_kink_factors, self.size) > 1
        self.raise_to(0.5)
        return Penalties.narrow(self) or apart

    def raise_to(self, power: float) -> Void:
        """Raise each kink's factor and each cone's S to a power."""
        for i in range(self.size):
            self.log_kink_factors[i] *= power
        for k in range(count(self.cones)):
            cython.cast(_Cone, item(self.cones, k)).raise_to(power)
        self.revision += 1

    def set_rho(self) -> Void:
        self.multiply_out()
        if self.has_kinks:
            factors = self.t
            exp_into(self.log_kink_factors, factors, self.size)
            for i in range(self.size):
                if self.kinks[i]:  # Away from its kinks a coordinate's best penalty is its curvature.
                    self.rho[i] = max(self.rho[i] * (factors[i] * factors[i]), self.function.curvatures[i])
        if self.gram_reuse is not None:
            with cython.gil:
                self.reuse_gram()
        self.make_admissible(self.rho)
        for k in range(count(self.cones)):
            cython.cast(_Cone, item(self.cones, k)).apply_factors(self.rho, self.scale)

    def reuse_gram(self) -> Void:
        rho = copied(self.rho, self.size)
        self.gram_reuse.apply(rho, self.rule.primal_weight)
        copy(data(rho, self.size), self.rho, self.size)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _kink_imbalances(distances: Vector, multipliers: Vector, rho: Vector, noise: float, size: Size) -> cython.void:
    """In place of each multiplier, the `imbalance` of the two in the norm of rho, with both multiplied by sqrt(rho)."""
    for i in range(size):
        multipliers[i] = imbalance(distances[i] * rho[i], multipliers[i], noise * sqrt(rho[i]))
