"""From the table to the linear form, and from a point of that form back to multipliers for the table's rows."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.hessian import Weighted, add_slopes, hessian, weighted_quadratics
from cvxpd.canon.shaping.intervals import Intervals, intervals
from cvxpd.canon.shaping.placement import Placement
from cvxpd.canon.shaping.table import Table
from cvxpd.canon.shaping.terms import Catalogue, Term, Terms, gather
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import SecondOrderCone
from cvxpd.functions.norms import NormInBall
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.mosaic import Mosaic


class Assembly:
    def __init__(self, table: Table, catalogue: Catalogue, offsets: Array, earlier: "Assembly | None" = None) -> None:
        """What an `earlier` one made is used again if it would come out the same, so that its factorisation can be."""
        self.table, self.catalogue = table, catalogue
        self.terms: Terms = gather(table, catalogue, offsets)
        # An earlier assembly whose rows differ from these at most in their offsets and in the objective.
        alike = earlier if earlier and self._has_rows_of(earlier) else None
        domains = joined_rows(table.model.domains)
        self._limits: tuple[Array, ...] = _limits(self.terms, domains)
        same_limits = alike and all(map(np.array_equal, self._limits, alike._limits))
        self.boxes: Intervals = alike.boxes if alike and same_limits else intervals(self.terms, table.n, domains)
        self.placement: Placement = Placement(self.terms, self.boxes, table.n)

        rows, gains = self.placement.rows()
        if alike and all(map(np.array_equal, (rows, gains), alike.placement.rows())):
            K = alike.form.K
        else:
            K = _unless_equal(
                table.operator(self.terms.linear[rows].scaled(gains)), earlier.form.K if earlier else None
            )
        self._quadratics: list[Weighted] = weighted_quadratics(table)
        P, cost = None, table.linear.row(table.model.objective)
        constant = self.placement.constant + offsets[table.model.objective]
        if self._quadratics:
            reused = alike.form.P if alike and alike._quadratics == self._quadratics else None
            P = reused or _unless_equal(hessian(table, self._quadratics), earlier.form.P if earlier else None)
            constant += add_slopes(cost, table, self._quadratics, offsets)
        f, h = self.placement.functions(table.gradient(cost))
        self.form: LinearForm = LinearForm(f, h, K, self._row_offsets(self.terms.offsets), P, float(constant))

    def _has_rows_of(self, other: "Assembly") -> bool:
        model, products = self.table.model, other.table.model.tape.products
        same_columns = self.catalogue is other.catalogue and model.tape.products == products
        return same_columns and self.terms.linear.equals(other.terms.linear, apart_from=model.objective)

    def is_shifted_to(self, offsets: Array) -> bool:
        """Whether these offsets would only shift the arguments of split terms, so that nothing need be placed anew."""
        before = self.terms.offsets
        return before.size == offsets.size and bool(self._shiftable[offsets != before].all())

    def with_offsets(self, offsets: Array) -> "Assembly":
        shifted = copy(self)
        shifted.terms = replace(self.terms, offsets=offsets)
        shifted.form = replace(self.form, offset=self._row_offsets(offsets))
        return shifted

    @cached_property
    def _shiftable(self) -> Array:
        """Marks the table's rows whose offsets go into the form's and nowhere else."""
        marks = np.zeros(self.terms.offsets.size, bool)
        for on_x in (False, True):
            for site in (site for site in self.placement.placed if site.on_x == on_x):
                marks[site.term.rows] = not on_x
        marks &= self.terms.linear.counts > 0
        for product in self.table.model.tape.products:
            marks[product.rows] = True
        return marks

    def _row_offsets(self, offsets: Array) -> Array:
        rows, gains = self.placement.rows()
        offset = gains * offsets[rows]
        offset[: self.boxes.rows.size] = 0  # These are in the rows' bounds.
        return offset

    def multipliers(self, point: Point, weights: Array, certificate: bool) -> Array:
        """A `certificate` is a normal to the domain, with no share of the objective in it."""
        u, normal = point.u, point.subgradient
        if not certificate:
            normal = normal - self.form.joint.plain_gradient(u)
        multipliers = np.zeros(self.terms.offsets.size)
        for site in self.placement.placed:
            if site.block is not None and site.term.function.is_set:
                rows, values = _set_multipliers(site.term, site.block, normal, certificate)
                multipliers[rows] = values
        for sublevel, block, sources in self.placement.sublevels:
            step = 1 / block.read(weights)
            multipliers[sources] = sublevel.multipliers(block.read(u) + step * block.read(normal), step)
        self._add_bound_multipliers(multipliers, u, normal if certificate else self._beyond_slopes(u, normal))
        return multipliers

    def _beyond_slopes(self, u: Array, normal: Array) -> Array:
        """The part of a subgradient that the functions on bounded coordinates do not account for."""
        function, rest = self.form.joint, normal.copy()
        for block in function.blocks:
            if block.function.elementwise and function.boxed[block.where].any():
                own, (left, right) = block.read(normal), block.slopes(u)
                # Where a bound and the edge of the domain coincide, the bound gets the multiplier.
                slope = np.clip(own, np.where(np.isinf(left), right, left), np.where(np.isinf(right), left, right))
                block.write(rest, np.nan_to_num(own - slope, posinf=0.0, neginf=0.0))
        return rest

    def _add_bound_multipliers(self, multipliers: Array, u: Array, normal: Array) -> None:
        function = self.form.joint
        for sides, bound, part in (
            (self.boxes.below, function.lower, np.minimum),
            (self.boxes.above, function.upper, np.maximum),
        ):
            at = sides.target
            active = part(normal[at], 0) * (u[at] == bound[at])
            np.add.at(multipliers, sides.source, sides.share * active / sides.factor)


def _limits(terms: Terms, domains: Array) -> tuple[Array, ...]:
    """All that the intervals depend on, apart from the rows' entries."""
    return terms.rows, terms.is_equation, terms.sources, terms.offsets[terms.rows], terms.offsets[domains]


def _unless_equal(new: Mosaic, old: Mosaic | None) -> Mosaic:
    return old if old is not None and new.equals(old) else new


def _set_multipliers(term: Term, block: Block, normal: Array, certificate: bool) -> tuple[Array, Array]:
    """The table's rows behind a cone or a ball, and their multipliers."""
    own = block.read(normal) if block.scale is None else block.read(normal) / block.scale
    if term.source is None or term.rate is None:  # The user wrote the cone, and not an inequality.
        return term.rows, -own
    if isinstance(term.function, SecondOrderCone):
        return term.source, -own[0] * term.rate
    length = np.linalg.norm(own, axis=0)
    if isinstance(block.function, NormInBall):
        length = block.function.radius * (length if certificate else np.maximum(length - block.weight, 0))
    return term.source, length * term.rate
