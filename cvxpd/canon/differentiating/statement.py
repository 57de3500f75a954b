"""The table as a `Program`, and the solver's point as a point of that.

Shaping merges, drops and rewrites terms by their numbers. The program does none of that, so that a derivative need not
follow those decisions. They matter only for the first multipliers, which Newton's method then corrects.
"""

import numpy as np

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.tape import Kind, Triplets, joined_rows
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.multipliers import normal_to_bounds, row_multipliers
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.sites import Chain
from cvxpd.canon.shaping.table import Table
from cvxpd.canon.shaping.terms import Inequalities
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import same
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property
from cvxpd.sensitivity.preconditioner import Preconditioner
from cvxpd.sensitivity.program import Atoms, Entries, Program, subgradient

#: The preconditioner keeps its rows of (I + M) K while no entry of M has changed by this share of its size.
STALE = 0.01


class Layout:
    """Where the table's rows and atoms are in the program. It serves every table with the same pattern."""

    def __init__(self, assembly: Assembly) -> None:
        table, catalogue = self._table, self._catalogue = assembly.table, assembly.catalogue
        equations, self._inequalities = joined_rows(table.model.equations), _inequalities(assembly)
        cones = [(term.function, term.rows) for term in assembly.terms.sets if not isinstance(term, Inequalities)]
        kinds = catalogue.kinds + cones
        #: The table's row for each of the program's.
        self.rows = np.concatenate([equations, self._inequalities, *(rows for _, rows in kinds)], axis=None)
        first_row, count = equations.size + self._inequalities.size, 0
        self.equations, self.inequalities = slice(0, equations.size), slice(equations.size, first_row)
        self.atoms: list[Atoms] = []
        for function, rows in kinds:
            atoms = Atoms(function, slice(first_row, first_row + rows.size), slice(count, count + rows.shape[1]))
            first_row, count = atoms.rows.stop, atoms.numbers.stop
            self.atoms.append(atoms)
        owners = np.empty(self.rows.size, int)
        for atoms in self.atoms:
            atoms.of(owners)[:] = np.arange(atoms.numbers.start, atoms.numbers.stop)
        self.owners, self.atom_count = owners[self.inequalities.stop :], count

        # The atoms that are not quadratic forms: their columns in the table and on the tape, and their numbers.
        self.table_columns = (catalogue.kind >= 0).nonzero()[0]
        self.tape_columns = (table.model.tape.kinds() == Kind.ATOM).nonzero()[0].take(self.table_columns)
        numbers = np.array([atoms.numbers.start for atoms in self.atoms] + [0]).take(catalogue.kind) + catalogue.group
        self.numbers = numbers.take(self.table_columns)
        self._lay_out_W(numbers)

        counts, (columns, _) = table.linear.counts.take(self.rows), table.linear.leading(self.rows)
        is_single = (counts <= 1) & (columns < table.n)
        is_single[self.W.rows] = False
        singles = is_single.nonzero()[0]
        self.preconditioner = Preconditioner(singles, columns.take(singles), (~is_single).nonzero()[0])
        self._matrices: _Matrices | None = None

    def _lay_out_W(self, numbers: Array) -> None:
        """The values of `W` are places in the table's atoms, and those of `W_on_rows` too."""
        entries, positions = self._table.atoms.entries_of(self._inequalities)
        self.W = Entries(positions + self.inequalities.start, numbers.take(self._table.atoms.indices[entries]), entries)
        pieces = [self.W._replace(rows=entries[:0], columns=entries[:0], values=entries[:0])]
        for atoms in self.atoms if entries.size else ():
            used = (self.W.columns >= atoms.numbers.start) & (self.W.columns < atoms.numbers.stop)
            rows = atoms.of(np.arange(self.rows.size))[:, self.W.columns[used] - atoms.numbers.start]
            pieces.append(
                Entries(np.tile(self.W.rows[used], len(rows)), rows.ravel(), np.tile(entries[used], len(rows)))
            )
        self.W_on_rows = Entries(*map(np.concatenate, zip(*pieces)))

    @cached_property
    def tape_rows(self) -> Rows:
        """The table's rows as they were recorded, in the tape's columns. No Parameter is in them."""
        tape = self._table.reading.tape
        return finite_rows(tape.rows.triplets(), tape.height, tape.width)

    def suits(self, assembly: Assembly) -> bool:
        alike = assembly.catalogue is self._catalogue and assembly.table.has_pattern_of(self._table)
        return alike and same(_inequalities(assembly), self._inequalities)

    def program(self, assembly: Assembly) -> Program:
        table, form = assembly.table, assembly.form
        if (matrices := self._matrices) is None or not matrices.suit(table):
            matrices = self._matrices = _Matrices(table, self)
            self.preconditioner = self.preconditioner.successor()
        weights = np.zeros(self.atom_count)
        weights[self.numbers] = table.atoms.row(table.model.objective).take(self.table_columns)
        W, W_on_rows = (
            pattern._replace(values=table.atoms.data.take(pattern.values)) if pattern.rows.size else None
            for pattern in (self.W, self.W_on_rows)
        )
        return Program(
            K=matrices.K,
            offset=assembly.terms.offsets.take(self.rows),
            cost=form.f.cost,
            P=form.P,
            equations=self.equations,
            inequalities=self.inequalities,
            atoms=self.atoms,
            weights=weights,
            owners=self.owners,
            W=W,
            W_on_rows=W_on_rows,
            mixed_rows=matrices.mixed_rows,
            preconditioner=self.preconditioner,
        )

    def multipliers(self, assembly: Assembly, point: Point, penalties: Array) -> Array:
        """The program's y, near enough to show which constraints and kinks are active."""
        terms, placement, boxes, n = assembly.terms, assembly.placement, assembly.boxes, assembly.table.n
        u, gains, first = point.u, placement.gains(terms), boxes.rows.size
        on_rows = point.y if gains is None else gains * point.y
        y = np.zeros(terms.offsets.size)
        np.add.at(y, placement.rows[first:], on_rows[first:])
        normal = point.subgradient - assembly.form.joint.plain_gradient(u)
        to_bounds = normal_to_bounds(assembly.form.f, boxes.boxed, u, normal)
        if self.W.rows.size:  # A row that was derived from an inequality with an atom must keep its own multiplier.
            boxes = Intervals(updated(terms, sources=terms.rows), n, joined_rows(assembly.table.model.domains), boxes)
        boxes.add_multipliers(u, to_bounds, y)
        _add_terms_on_x(y, assembly, point.x, normal[:n] - np.where(boxes.boxed, to_bounds[:n], 0.0))
        for term in placement.constants:
            y[term.rows] = term.weight(terms) * subgradient(term.function, terms.offsets.take(term.rows))
        y = terms.on_table_rows(y).take(self.rows)
        if self.W.rows.size:
            y[self.W.rows] = row_multipliers(assembly, point, penalties, False).take(self.rows.take(self.W.rows))
        return y


class _Matrices:
    """K, and its rows as the preconditioner takes them."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._rows, self._others = table, layout.rows, layout.preconditioner.others
        self.K = table.operator(table.linear[layout.rows])
        self._entries = table.linear.leading(layout.rows.take(layout.preconditioner.singles))[1]
        self._mixed: BlockMatrix | None = None
        self._M_values = np.zeros(0)

    def suit(self, table: Table) -> bool:
        same_products = table.model.tape.products == self._table.model.tape.products
        return same_products and table.linear.equals(self._table.linear, table.model.objective)

    def mixed_rows(self, M: Entries | None) -> tuple[BlockMatrix, Array]:
        table, others = self._table, self._others
        if M is None:
            if self._mixed is None:
                is_whole = others.size == self._rows.size
                self._mixed = self.K if is_whole else table.operator(table.linear[self._rows.take(others)])
        elif self._mixed is None or _differ(M.values, self._M_values):
            identity = Triplets(np.arange(others.size), self._rows.take(others), np.ones(others.size))
            mixing = Triplets(others.searchsorted(M.rows), self._rows.take(M.columns), M.values)
            self._mixed = table.operator(table.linear.mixed(Triplets.joined([identity, mixing]), others.size))
            self._M_values = M.values
        return self._mixed, self._entries


def finite_rows(entries: Triplets, height: int, width: int) -> Rows:
    """Without the infinite numbers. Each stands for no bound, whose row has no multiplier."""
    finite = np.isfinite(entries.values)
    return Rows.of(entries if finite.all() else entries.only(finite), height, width)


def _differ(new: Array, old: Array) -> bool:
    sizes = np.abs(new)
    return bool((np.abs(new - old) > STALE * (sizes + sizes.mean())).any())


def _inequalities(assembly: Assembly) -> Array:
    """Those that can be violated."""
    rows = joined_rows(assembly.table.model.inequalities)
    return rows[assembly.terms.offsets.take(rows) > -np.inf]


def _add_terms_on_x(y: Array, assembly: Assembly, x: Array, slopes: Array) -> None:
    """Give the rows of the terms that sit on x their parts of these slopes. Repeats share it by their weights."""
    terms, placement = assembly.terms, assembly.placement
    for term, site, on_x in placement.placed:
        if not on_x:
            continue
        (columns, entries), weight = terms.linear.leading(term.rows), term.weight(terms)
        if term is placement.squares:
            values = 2 * weight * (entries * x.take(columns) + terms.offsets.take(term.rows))
        elif isinstance(site, Chain):
            flows = slopes.take(site.index[:, 0]).cumsum().take(site.links)
            values = (
                flows * np.sign(entries) * weight / np.bincount(site.links, weight * np.abs(entries[0]))[site.links]
            )
        else:
            values = slopes.take(columns) / entries * (weight / np.bincount(columns[0], weight).take(columns[0]))
        np.add.at(y, term.rows, values)
