"""From the table to the linear form: minimise f(x) + x'Px/2 + h(z) subject to z = Kx + c."""

from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.following import Parts
from cvxpd.canon.shaping.gathering import Catalogue, gather
from cvxpd.canon.shaping.hessian import Weighted, add_linear_terms, hessian, weighted_quadratics
from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.placement import Numbers, place
from cvxpd.canon.shaping.sites import Placement
from cvxpd.canon.shaping.table import Table
from cvxpd.canon.shaping.terms import Terms
from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import same
from cvxpd.linalg.operators.block_matrix import BlockMatrix


class Assembly:
    """The form, and the stages that lead to it.

    The stages of an `earlier` assembly are used as far as their decisions hold. Each part of its form that would be
    equal is the same object in this one, so that the engine keeps what it has prepared for it.
    """

    terms: Terms
    boxes: Intervals
    placement: Placement
    form: LinearForm
    #: Set once a search has found no two non-linear constraints the same. It holds while they do not change.
    lacks_duplicates = False

    def __init__(self, table: Table, catalogue: Catalogue, offsets: Array, earlier: "Assembly | None" = None) -> None:
        self.table, self.catalogue = table, catalogue
        self._parts: Parts = Parts(earlier._parts if earlier else None)
        if earlier and earlier.catalogue is catalogue and (terms := earlier.terms.refilled(table, offsets)):
            self._follow(terms, earlier)
        else:
            self.terms = gather(table, catalogue, offsets)
            self.boxes = Intervals(self.terms, table.n, joined_rows(table.model.domains))
            self.placement = place(Numbers(self.terms, self.boxes, table.n))
        self.form = self._form(earlier)

    def _follow(self, terms: Terms, earlier: "Assembly") -> None:
        """Find the intervals and the placement for the earlier terms with new numbers."""
        table, old = self.table, earlier.terms
        self.terms, self.boxes, self.placement = terms, earlier.boxes, earlier.placement
        same_rows = terms.linear is old.linear
        if not (same_rows and terms.offsets is old.offsets):
            domains = joined_rows(table.model.domains)
            self.boxes = Intervals(terms, table.n, domains, earlier.boxes if same_rows else None)
        elif terms.weights is old.weights:
            return
        numbers = Numbers(terms, self.boxes, table.n)
        same_pattern = terms.linear.has_pattern_of(old.linear, table.model.objective)
        if not (same_pattern and self.placement.decisions.hold_for(numbers)):
            self.placement = place(numbers)

    def _form(self, earlier: "Assembly | None") -> LinearForm:
        table, terms, placement, parts = self.table, self.terms, self.placement, self._parts
        alike = earlier if earlier and self._has_rows_of(earlier) else None
        if alike and alike.lacks_duplicates:
            self.lacks_duplicates = table.atoms is alike.table.atoms and terms.offsets is alike.terms.offsets
        rows, objective = placement.rows, table.model.objective
        self._gains: Array | None = placement.gains(terms)
        if alike and same(rows, alike.placement.rows) and same(self._gains, alike._gains):
            K = alike.form.K
        else:
            chosen = terms.linear[rows]
            K = table.operator(chosen if self._gains is None else chosen.scaled(self._gains))
            K = _shared(K, earlier.form.K if earlier else None)
        offset = terms.offsets.take(rows) if self._gains is None else self._gains * terms.offsets.take(rows)
        offset[: self.boxes.rows.size] = 0  # These are in the rows' bounds.

        self._quadratics: list[Weighted] = weighted_quadratics(table)
        P, cost, constant = None, table.linear.row(objective), terms.offsets.item(objective)
        if self._quadratics:
            reused = alike.form.P if alike and alike._quadratics == self._quadratics else None
            P = reused or _shared(hessian(table, self._quadratics), earlier.form.P if earlier else None)
            constant += add_linear_terms(cost, table, self._quadratics, terms.offsets[: table.linear.height])
        f, of_terms = placement.function_of_x(table.gradient(cost), terms, self.boxes, parts)
        h = placement.function_of_z(terms, self.boxes, parts)
        return parts.make("form", LinearForm, f, h, K, offset, P, float(constant + of_terms))

    def _has_rows_of(self, other: "Assembly") -> bool:
        """Whether the rows differ from the other's at most in their offsets and in the objective."""
        model, products = self.table.model, other.table.model.tape.products
        same_columns = self.catalogue is other.catalogue and model.tape.products == products
        return same_columns and self.terms.linear.equals(other.terms.linear, model.objective)


def _shared(new: BlockMatrix, old: BlockMatrix | None) -> BlockMatrix:
    """`old` if it is equal. Otherwise the new matrix, with the old one's sparse part or its pattern if those are."""
    if old is None or not new.sparse.has_pattern_of(old.sparse):
        return new
    if not same(new.sparse.data, old.sparse.data):
        return BlockMatrix(old.sparse.with_data(new.sparse.data), new.blocks)
    return old if new.equals(old) else BlockMatrix(old.sparse, new.blocks)
