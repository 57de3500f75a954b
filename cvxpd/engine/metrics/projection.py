"""ADMM's linear step, which projects onto z = Kx + c by solving a KKT system.

With the penalties rho = (rho_x, rho_z), the projection of a point v = (v_x, v_z) is the u = (x, z) that minimises

    x'Px / 2 + cost'u + sum(rho (u - v)^2) / 2    subject to    z = Kx + c.

`cost` is the linear term of the coordinates that are plain or in a scaled cone, which the prox leaves out. With y the
multiplier of the rows, z = v_z + (y - cost_z) / rho_z. The system is solved for the change from a reference point
(x0, y0), so that its rounding errors shrink with that point's residuals:

    [ P + diag(rho_x)        K'        ] [ x - x0 ]   [ rho_x (v_x - x0) - (P x0 + cost_x + K'y0) ]
    [       K          -diag(1/rho_z)  ] [ y - y0 ] = [ v_z + (y0 - cost_z) / rho_z - (K x0 + c)  ]

All vectors are in the variables t = T (u - origin). T is the cone scaling, under which rho is diagonal, and `origin`
holds the values of the fixed coordinates and the apexes of the scaled cones. `scale` and `unscale` convert to and from
the form's points.
"""

from __future__ import annotations

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty
from cython.cimports.cvxpd.core.vectors import clear, copy, equal
from cython.cimports.cvxpd.functions.block import Block
from cython.cimports.cvxpd.functions.separable import BOXED, COVERED, FIXED
from cython.cimports.cvxpd.linalg.scaling_maps import ADJOINT, APPLY, INVERSE, INVERSE_ADJOINT
from numpy.linalg import LinAlgError

from cvxpd.core.storage import Storage
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Prox, Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.scaling import IDENTITY, Scaling


class Projection(Storage):
    """A form's KKT solver with the penalties that it is factored for, and the form's function in the variables t."""

    def __init__(self, form: LinearForm, plan: FactorisationPlan) -> None:
        self.plan, self.n, self.size = plan, form.n, form.n + form.m
        size = self.size
        self.rho, self.diagonal = self.new_vector(size), self.new_vector(size)
        self.origin, self.cost = self.new_vector(size), self.new_vector(size)
        self.reference, self.gradient = self.new_vector(size), self.new_vector(size)
        self.scaling, self.revision = IDENTITY, 0
        self.form: Any = None
        self.move_to(form)

    def move_to(self, form: LinearForm) -> None:
        """Go on with a form of the same structure. If K and P are the same too, the factorisation is kept."""
        if form is self.form:
            return
        if (form.n, form.n + form.m) != (self.n, self.size):
            raise ValueError("This KKT solver is that of a form of another size.")
        if self.form is None or form.K is not self.form.K or form.P is not self.form.P:
            self.system, self.is_factored = self.plan.build(form.K, form.P), False
        self.form, self.is_centred = form, False

    def use_penalties(self, penalties: Penalties, reference: Point, step: float) -> None:
        u, y = as_doubles(reference.u), as_doubles(reference.subgradient)
        self.refactor(penalties, data(u, self.size), data(y, self.size), step)

    def use_diagonal(self, rho: Array) -> None:
        """Factor for these penalties, with no change of variables and with x0 = 0 and y0 = 0."""
        self.function, self.is_centred = self.form.joint, False
        self.is_factored &= self.scaling is IDENTITY
        self.scaling, offset = IDENTITY, as_doubles(self.form.offset)
        clear(self.origin, self.size)
        clear(self.cost, self.size)
        clear(self.gradient, self.size)
        clear(self.reference, self.n)
        copy(data(offset, self.size - self.n), self.reference + self.n, self.size - self.n)
        self.factor_for(rho)

    def factor_for(self, rho: Array) -> None:
        given = as_doubles(rho)
        entries = data(given, self.size)
        with cython.nogil:
            factored = self.factor(entries)
        if not factored:
            raise LinAlgError("The KKT matrix could not be factored.")

    def displacement(self, v: Array) -> Array:
        """project(v) - v."""
        given, t = as_doubles(v), empty(self.size)
        entries, out = data(given, self.size), data(t, self.size)
        with cython.nogil:
            self.project(entries, entries, out)
        return t

    def scaled(self, point: Point) -> tuple[Array, Array]:
        size, u, y = self.size, as_doubles(point.u), as_doubles(point.subgradient)
        t, slope = empty(size), empty(size)
        self.scale(data(u, size), data(y, size), data(t, size), data(slope, size))
        return t, slope

    def unscaled(self, t: Array, slope: Array) -> Point:
        size, t, slope = self.size, as_doubles(t), as_doubles(slope)
        u, y = copied(data(t, size), size), copied(data(slope, size), size)
        self.unscale(data(u, size), data(y, size))
        return Point.of(u, y, self.n)

    def refactor(self, penalties: Penalties, u: Vector, y: Vector, step: float) -> Void:
        """Factor for these penalties, narrowing their spread for as long as that fails, and set the reference point.

        `step` is the multiple of rho with which the papers' dual step will project.
        """
        if penalties.size != self.size:
            raise ValueError("These penalties are those of a form of another size.")
        if not self.is_centred or penalties.scaling is not self.scaling:
            with cython.gil:
                self.centre(penalties.scaling)
        while True:
            self.is_factored &= self.scaling.least_length == 0 or self.revision == penalties.revision
            self.revision = penalties.revision
            if self.factor(penalties.rho):
                break
            if not penalties.narrow():
                with cython.gil:
                    raise LinAlgError("The KKT matrix could not be factored.")
        # Without P the dual step projects with rho and not step * rho. Dividing the linear terms makes up for that.
        self.set_reference(u, y + self.n, 1 / step if self.images.P is None else 1.0)

    def centre(self, scaling: Scaling) -> Void:
        """Set `function` to t -> F(u) - cost'u, up to a constant, with `origin` and `cost`.

        ADMM's state is t + subgradient / rho. On a fixed or a plain coordinate rho is extreme, and the known term
        would round the unknown one away.
        """
        joint: Separable = self.form.joint
        joint.prepare()
        size = self.size
        if scaling.least_length > size:
            raise ValueError("This scaling is that of a form of another size.")
        arrays = [copied(joint.costs, size), copied(joint.centres, size)]
        arrays += [copied(joint.lowers, size), copied(joint.uppers, size)]
        cost, centre = data(arrays[0], size), data(arrays[1], size)
        lower, upper = data(arrays[2], size), data(arrays[3], size)
        for i in range(size):
            self.origin[i] = lower[i] if joint.kinds[i] & (FIXED | COVERED) == FIXED else 0.0
            self.cost[i] = 0.0 if joint.kinds[i] & (BOXED | COVERED) else cost[i]
            centre[i], lower[i], upper[i] = (
                centre[i] - self.origin[i],
                lower[i] - self.origin[i],
                upper[i] - self.origin[i],
            )
        maps, blocks = {scaled.start: scaled.map for scaled in scaling.blocks}, []
        block: Block
        for block in joint.blocks:
            if not (maps and block.entries and block.places[0] in maps):
                blocks.append(block)
                continue
            clear(block.z, block.entries)
            block.coordinates_into(block.z, self.origin)
            for k in range(block.entries):
                self.cost[block.places[k]] = cost[block.places[k]]
            blocks.append(Block(block.function.under(maps[block.places[0]]), block.index, block.weight))
        for i in range(size):
            cost[i] -= self.cost[i]
        self.function = Separable(arrays[0], joint.curvature, arrays[1], arrays[2], arrays[3], tuple(blocks))
        self.prox, self.images = Prox(self.function), self.form.images
        self.is_factored &= scaling is self.scaling
        self.scaling, self.is_centred = scaling, True

    def factor(self, rho: Vector) -> bool:
        """Factor the KKT matrix, unless that has been done for these penalties. False if it fails."""
        if not (self.is_factored and equal(rho, self.rho, self.size)):
            self.is_factored = False  # In case it raises.
            copy(rho, self.rho, self.size)
            copy(rho, self.diagonal, self.n)
            for i in range(self.n, self.size):
                self.diagonal[i] = 1 / rho[i]
            self.is_factored = self.system.refactor(self.diagonal, self.diagonal + self.n, self.scaling)
        return self.is_factored

    def set_reference(self, x: Vector, y: Vector, factor: float) -> Void:
        """`reference` is (x0, K x0 + c), and `gradient` is this factor times (P x0 + cost_x + K'y0, y0 - cost_z)."""
        n = self.n
        self.images.set_x(x)
        self.images.set_y(y)
        for j in range(n):
            self.reference[j] = x[j] - self.origin[j]
            self.gradient[j] = factor * (self.images.Ky[j] + self.cost[j] + self.images.Px[j])
        for i in range(n, self.size):
            self.reference[i] = self.images.rows[i - n] - self.origin[i]
            self.gradient[i] = factor * (y[i - n] - self.cost[i])
        self.scaling.transform(self.reference, APPLY)
        self.scaling.transform(self.gradient, INVERSE_ADJOINT)

    def project(self, v: Vector, t: Vector, d: Vector) -> Void:
        """d = project(2t - v) - t, which is ADMM's residual, and for v = t the way from t to its projection."""
        n, size = self.n, self.size
        _right_side(v, t, self.diagonal, self.reference, self.gradient, d, n, size)
        self.system.solve_in_place(d)
        _residual(v, t, self.diagonal, self.reference, self.gradient, d, n, size)

    def correct(self, change: Vector) -> Void:
        """From (0, z - Kx - c), the change of t that cancels this residual and is least in the norm of rho and P."""
        self.scaling.transform(change, APPLY)
        self.system.solve_in_place(change)
        for i in range(self.n, self.size):
            change[i] *= self.diagonal[i]

    def scale(self, u: Vector, subgradient: Vector, t: Vector, slope: Vector) -> Void:
        """t = T (u - origin), and the subgradient of `function` there, slope = T^-T (subgradient - cost)."""
        for i in range(self.size):
            t[i], slope[i] = u[i] - self.origin[i], subgradient[i] - self.cost[i]
        self.scaling.transform(t, APPLY)
        self.scaling.transform(slope, INVERSE_ADJOINT)

    def unscale(self, t: Vector, slope: Vector) -> Void:
        """The inverse of `scale`, in place."""
        self.scaling.transform(t, INVERSE)
        self.scaling.transform(slope, ADJOINT)
        for i in range(self.size):
            t[i] += self.origin[i]
            slope[i] += self.cost[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _right_side(
    v: Vector, t: Vector, diagonal: Vector, reference: Vector, gradient: Vector, right: Vector, n: Size, size: Size
) -> cython.void:
    """That of the module's docstring, for the point 2t - v. `diagonal` is (rho_x, 1 / rho_z)."""
    for j in range(n):
        right[j] = diagonal[j] * (2 * t[j] - v[j] - reference[j]) - gradient[j]
    for i in range(n, size):
        right[i] = 2 * t[i] - v[i] + diagonal[i] * gradient[i] - reference[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _residual(
    v: Vector, t: Vector, diagonal: Vector, reference: Vector, gradient: Vector, d: Vector, n: Size, size: Size
) -> cython.void:
    """From the system's solution (x - x0, y - y0) in d, to (x, z) - t."""
    for j in range(n):
        d[j] = reference[j] + d[j] - t[j]
    for i in range(n, size):
        d[i] = t[i] - v[i] + diagonal[i] * gradient[i] + diagonal[i] * d[i]
