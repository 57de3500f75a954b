"""From the table to the linear form, and from a point of that form back to multipliers for the table's rows."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpd.canon.reading.tape import Quadratic, Triplets, joined_rows
from cvxpd.canon.shaping.intervals import intervals
from cvxpd.canon.shaping.placement import Placement
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.table import Table, compressed
from cvxpd.canon.shaping.terms import Catalogue, Term, gather
from cvxpd.canon.shaping.tiling import tidied
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import SecondOrderCone
from cvxpd.functions.norms import NormInBall
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.mosaic import Mosaic, Tile
from cvxpd.linalg.operators import Product, as_operator

#: The matrix of a quad_form with fewer entries than this is treated as sparse, and a larger one is not copied.
SMALL_MATRIX = 400


class Assembly:
    def __init__(self, table: Table, catalogue: Catalogue, offsets: Array, earlier: "Assembly | None" = None) -> None:
        """The matrices of an `earlier` one are used again if they are equal, so that its factorisation can be."""
        self.table = table
        self.terms = terms = gather(table, catalogue, offsets)
        self.boxes = intervals(terms, table.n, joined_rows(table.model.domains))
        self.placement = placement = Placement(terms, self.boxes, table.n)

        rows, gains = placement.rows()
        chosen = terms.linear[rows].scaled(gains)
        K, offset = table.operator(chosen), self._row_offsets(terms.offsets)
        cost = table.gradient(table.linear.row(table.model.objective))
        constant = placement.constant + offsets[table.model.objective]
        P = None
        if quadratics := self._weighted_quadratics():
            P, slope, value = self._hessian(quadratics, offsets)
            cost, constant = cost + slope, constant + value
        if earlier is not None:
            K, P = _unless_equal(K, earlier.form.K), P and _unless_equal(P, earlier.form.P)
        self.form: LinearForm = LinearForm(*placement.functions(cost), K, offset, P, float(constant))

    def with_offsets(self, offsets: Array, catalogue: Catalogue) -> "Assembly":
        """The assembly for other offsets. Nothing is placed anew if they only shift the arguments of split terms."""
        before = self.terms.offsets
        if before.size != offsets.size or not self._shiftable[offsets != before].all():
            return Assembly(self.table, catalogue, offsets, self)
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

    def _weighted_quadratics(self) -> list[tuple[Quadratic, float]]:
        table = self.table
        if not table.model.tape.quadratics:
            return []
        weights = table.atoms.row(table.model.objective)
        weighted = ((own, weights[table.position[own.column]]) for own in table.model.tape.quadratics)
        return [(own, weight) for own, weight in weighted if weight]

    def _hessian(self, quadratics: list[tuple[Quadratic, float]], offsets: Array) -> tuple[Mosaic, Array, float]:
        """P, c and d such that the sum of weight * r'Mr, with r = Rx + k, is x'Px/2 + c'x + d."""
        table, n = self.table, self.table.n
        small, tiles, pulls, value = [], [], np.zeros(offsets.size), 0.0
        for own, weight in quadratics:
            matrix, rows, factor = own.matrix, own.rows, 2 * weight
            if (k := offsets[rows]).any():
                pulls[rows] = factor * (matrix @ k)
                value += float(k @ pulls[rows]) / 2
            few = sp.issparse(matrix) or matrix.size < SMALL_MATRIX
            if few and (table.linear.shape[1] == n or (table.linear[rows].indices < n).all()):
                i, j, entries = Triplets.of(matrix)
                small.append(Triplets(rows[i], rows[j], factor * entries))
                continue
            columns, scale = table.as_selection(table.linear[rows])
            if columns is not None:
                left = np.full(rows.size, factor) if scale is None else factor * scale
                tiles.append(Tile(as_operator(matrix), columns, columns, left, scale))
                continue
            inner, columns = compressed(table.operator(table.linear[rows]))
            if columns.size:
                product = as_operator(Product(inner.T, as_operator(matrix), inner).matrix())
                tiles.append(Tile(product, columns, columns, np.full(columns.size, factor)))
        sparse = _congruence(table.linear, small, n)
        return tidied(sparse, tiles), table.gradient(table.linear.left_times(pulls)), value


def _unless_equal(new: Mosaic, old: Mosaic | None) -> Mosaic:
    return old if old is not None and new.equals(old) else new


def _congruence(R: Rows, blocks: list[Triplets], n: int) -> Rows:
    """R'MR for the M with these entries, which are in rows of R that have only the first n columns."""
    if not blocks:
        return Rows(np.zeros(0), np.zeros(0, np.int32), np.zeros(n + 1, np.int32), n)
    i, j, values = R.mixed(Triplets.joined(blocks), R.shape[0]).triplets()
    return R.mixed(Triplets(j, i, values), n).between(0, n)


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
