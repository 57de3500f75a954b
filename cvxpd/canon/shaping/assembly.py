"""From the table to the linear form, and from a point of that form back to multipliers for the table's rows.

The form is: minimise f(x) + x'Px/2 + h(z) subject to z = Kx + c.
"""

from copy import copy

import numpy as np

from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.hessian import Weighted, add_linear_terms, hessian, weighted_quadratics
from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.placement import Placement
from cvxpd.canon.shaping.table import Table
from cvxpd.canon.shaping.terms import Catalogue, Term, Terms, gather
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import SecondOrderCone
from cvxpd.functions.norms import NormInBall
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import same
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property

#: The relative distance from the edge of a domain at which a slope is taken, if it is infinite on the edge.
INSIDE = 1e-12


class Assembly:
    def __init__(self, table: Table, catalogue: Catalogue, offsets: Array, earlier: "Assembly | None" = None) -> None:
        """An `earlier` assembly's K and P are reused if they would be equal, and with them their factorisation."""
        self.table, self.catalogue = table, catalogue
        self.terms: Terms = gather(table, catalogue, offsets)
        # An earlier assembly whose rows differ from these at most in their offsets and in the objective.
        alike = earlier if earlier and self._has_rows_of(earlier) else None
        same_limits = alike and same(_limits(self.terms), _limits(alike.terms))
        boxes = alike.boxes.with_offsets(self.terms.offsets) if alike and same_limits else None
        self.boxes: Intervals = boxes or Intervals(self.terms, table.n, joined_rows(table.model.domains))
        self.placement: Placement = Placement(self.terms, self.boxes, table.n)

        rows, gains = self.placement.rows()
        if alike and all(map(np.array_equal, (rows, gains), alike.placement.rows())):
            K = alike.form.K
        else:
            K = table.operator(self.terms.linear[rows].scaled(gains))
            K = _old_if_equal(K, earlier.form.K if earlier else None)
        self._quadratics: list[Weighted] = weighted_quadratics(table)
        P, cost = None, table.linear.row(table.model.objective)
        constant = self.placement.constant + offsets[table.model.objective]
        if self._quadratics:
            reused = alike.form.P if alike and alike._quadratics == self._quadratics else None
            P = reused or _old_if_equal(hessian(table, self._quadratics), earlier.form.P if earlier else None)
            constant += add_linear_terms(cost, table, self._quadratics, offsets)
        f, h = self.placement.functions(table.gradient(cost), self.boxes)
        self.form: LinearForm = LinearForm(f, h, K, self._row_offsets(self.terms.offsets), P, float(constant))

    def _has_rows_of(self, other: "Assembly") -> bool:
        model, products = self.table.model, other.table.model.tape.products
        same_columns = self.catalogue is other.catalogue and model.tape.products == products
        return same_columns and self.terms.linear.equals(other.terms.linear, apart_from=model.objective)

    def with_offsets(self, offsets: Array) -> "Assembly | None":
        """The assembly for other offsets of the table's rows, if they change only c and the bounds. Otherwise None."""
        terms, form = self.terms.with_offsets(offsets), self.form
        changed = (terms.offsets != self.terms.offsets).nonzero()[0]
        if self._built_in[changed].any() or not np.isfinite((terms.offsets - self.terms.offsets)[changed]).all():
            return None
        boxes, f, h = self.boxes.with_offsets(terms.offsets), form.f, form.h
        if boxes is None:
            return None
        if boxes is not self.boxes:
            if not self.placement.allows(boxes):
                return None
            f, h = self.placement.functions(f.cost, boxes)
        shifted = copy(self)
        shifted.terms, shifted.boxes = terms, boxes
        shifted.form = LinearForm(f, h, form.K, self._row_offsets(terms.offsets), form.P, form.constant)
        return shifted

    @cached_property
    def _built_in(self) -> Array:
        """Marks the rows whose offsets affect more of the form than c and the bounds."""
        terms, marks = self.terms, np.zeros(self.terms.offsets.size, bool)
        for term in (*terms.objective, *terms.sets, *terms.summands):
            marks[term.rows] |= terms.linear.counts[term.rows] == 0
            if term.source is not None:
                marks[term.source] = True
        for placed in self.placement.placed:
            marks[placed.term.rows] |= placed.on_x
        for quadratic, _ in self._quadratics:
            marks[quadratic.rows] = True
        marks[self.table.model.objective] = True
        return marks

    def _row_offsets(self, offsets: Array) -> Array:
        rows, gains = self.placement.rows()
        offset = gains * offsets[rows]
        offset[: self.boxes.rows.size] = 0  # These are in the rows' bounds.
        return offset

    def multipliers(self, point: Point, weights: Array, certificate: bool) -> Array:
        """A multiplier for each row of the table, from the normal cone's part of the point's subgradient.

        A `certificate` is a normal to the domain already, with no gradient of the objective in it.
        """
        u, normal = point.u, point.subgradient
        if not certificate:
            normal = normal - self.form.joint.plain_gradient(u)
        multipliers = np.zeros(self.terms.offsets.size)
        for placed in self.placement.placed:
            if placed.block is not None and placed.term.function.is_set:
                rows, values = _set_multipliers(placed.term, placed.block, normal, certificate)
                multipliers[rows] = values
        for sublevel, block, sources in self.placement.sublevels:
            step = 1 / block.read(weights)
            multipliers[sources] = sublevel.multipliers(block.read(u) + step * block.read(normal), step)
        on_bounds = normal if certificate else self._normal_to_bounds(u, normal)
        return multipliers + self.boxes.multipliers(u, on_bounds, multipliers.size)

    def _normal_to_bounds(self, u: Array, normal: Array) -> Array:
        """The part of a subgradient that the functions on bounded coordinates do not account for."""
        function, rest = self.form.joint, normal.copy()
        for block in function.blocks:
            if block.function.elementwise and function.boxed[block.where].any():
                subgradient, (left, right) = block.read(normal), block.slopes(u)
                if (steep := np.isinf(left) & (left == right)).any():
                    # No multiplier is exact for a variable that is held where its slope is infinite, as at entr(0).
                    # The slope just inside the domain gives one that leaves next to no gap.
                    inside = u.copy()
                    block.write(inside, block.read(u) - np.sign(left) * INSIDE * (np.abs(block.read(u)) + INSIDE**0.5))
                    left, right = (np.where(steep, *pair) for pair in zip(block.slopes(inside), (left, right)))
                # Where a bound and the edge of the domain coincide, the bound gets the multiplier.
                derivative = np.clip(
                    subgradient, np.where(np.isinf(left), right, left), np.where(np.isinf(right), left, right)
                )
                block.write(rest, np.nan_to_num(subgradient - derivative, posinf=0.0, neginf=0.0))
        return rest


def _limits(terms: Terms) -> tuple[Array, ...]:
    """All that the intervals depend on, apart from the rows' entries and offsets."""
    return terms.rows, terms.is_equation, terms.sources


def _old_if_equal(new: BlockMatrix, old: BlockMatrix | None) -> BlockMatrix:
    return old if old is not None and new.equals(old) else new


def _set_multipliers(term: Term, block: Block, normal: Array, certificate: bool) -> tuple[Array, Array]:
    """The table's rows behind a cone or a ball, and their multipliers."""
    of_block = block.read(normal) if block.scale is None else block.read(normal) / block.scale
    if term.source is None or term.rate is None:  # The user wrote the cone, and not an inequality.
        return term.rows, -of_block
    if isinstance(term.function, SecondOrderCone):
        return term.source, -of_block[0] * term.rate
    length = np.linalg.norm(of_block, axis=0)
    if isinstance(block.function, NormInBall):
        length = block.function.radius * (length if certificate else np.maximum(length - block.weight, 0))
    return term.source, length * term.rate
