"""What became of each of the user's terms and constraints, read from the records that the compiler keeps anyway."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntFlag, auto

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Constraint

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.reading.classes import class_of
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.reading.tree import bottom_up
from cvxpd.canon.shaping.sites import PlacedTerm, SublevelSet
from cvxpd.functions.base import Function
from cvxpd.functions.block import Block
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.caching import cached_property
from cvxpd.teaching.rewriting import Rewritten, is_polyhedral
from cvxpd.teaching.spelling import limits_of, unwrapped


class Usage(IntFlag):
    """Where the parts of a term or constraint went. To be split is to move to new variables z = Kx + c."""

    SMOOTH_ON_X = auto()
    SMOOTH_SPLIT = auto()
    #: A barrier is smooth only inside its domain, and a rough function is neither smooth nor a barrier.
    BARRIER_ON_X = auto()
    BARRIER_SPLIT = auto()
    ROUGH_ON_X = auto()
    ROUGH_SPLIT = auto()
    SET_ON_X = auto()
    SET_SPLIT = auto()
    QUADRATIC = auto()
    BOUND = auto()
    EQUATION = auto()
    INEQUALITY = auto()
    #: It shares variables with something with which it has no joint prox.
    CLASH = auto()
    #: A new variable stands in for a non-linear argument.
    LIFTED = auto()
    #: The compiler has no prox for it, and took CVXPY's cones.
    CONED = auto()
    #: The constraint that a network keeps by communication.
    CONSENSUS = auto()
    #: In a rewritten form: replaced by its epigraph, which is polyhedral or not, or by its cliques.
    EPIGRAPH_ROWS = auto()
    EPIGRAPH_CONES = auto()
    CLIQUES = auto()
    #: A bound that has made way for a cone on the same variables.
    BOUND_ON_ROW = auto()

    ON_X = SMOOTH_ON_X | BARRIER_ON_X | ROUGH_ON_X | SET_ON_X
    SPLIT = SMOOTH_SPLIT | BARRIER_SPLIT | ROUGH_SPLIT | SET_SPLIT


@dataclass(frozen=True, eq=False)
class Piece:
    """A term of the objective, a constraint, or a variable whose attributes constrain it."""

    subject: Expression | Constraint
    in_objective: bool
    usage: Usage
    #: The names of the functions that its atoms became.
    functions: frozenset[str] = frozenset()


#: The usages of some atoms as terms of the objective, and the names of the functions that they became.
Contents = tuple[int, frozenset[str]]
NOTHING: Contents = 0, frozenset()


class Usages:
    """Each usage is first marked on rows of the table: an atom's on its argument, and a constraint's on its rows."""

    def __init__(self, compiled: Compiled, rewritten: Rewritten | None) -> None:
        """`rewritten` is given if the solve runs on the rewritten form."""
        self.compiled, self.model, self.terms = compiled, compiled.model, compiled.assembly.terms
        self._rewritten = rewritten
        self._of_arguments, self._of_constraints = np.zeros((2, self.terms.offsets.size), int)
        self._placed = compiled.assembly.placement.placed
        self._mark_rows()
        self._contested = self._mark_clashes()
        #: By a node's id: the contents of that node alone, and of the whole tree under it.
        self._at_node = self._contents_by_node()
        self._under: dict[int, Contents] = {}

    def pieces(self) -> Iterator[Piece]:
        for term in summands(self.compiled.problem.objective.expr):
            usage, functions = self._contents([term])
            yield Piece(term, True, Usage(usage), functions)
        for trace in self.model.traces:
            usage, functions = self._contents(trace.constraint.args)
            approximated = trace.constraint.args[0].size and not trace.rows.size
            of_rows = Usage.CONED if approximated else _union(self._of_constraints[trace.rows])
            yield Piece(trace.constraint, False, Usage(usage & (Usage.LIFTED | Usage.CONED) | of_rows), functions)
        for variable, rows in self._attribute_rows:
            yield Piece(variable, False, Usage(_union(self._of_constraints[rows])))

    def contested_variables(self) -> list[cp.Variable]:
        """The variables on which terms clash."""
        numbers = np.unique(self._variable_of_column[self._contested])
        return [self.model.variables[number][0] for number in numbers if number >= 0]

    def _contents(self, roots: list[Expression]) -> Contents:
        """Of everything under the roots. Each node is visited once, however many terms share it."""
        for root in roots:
            for node in bottom_up(root, self._under):
                parts = [self._under.get(id(arg), NOTHING) for arg in node.args]
                self._under[id(node)] = _merged([*parts, *self._at_node.get(id(node), [])])
        return _merged([self._under[id(root)] for root in roots])

    def _contents_by_node(self) -> dict[int, list[Contents]]:
        contents: dict[int, list[Contents]] = defaultdict(list)
        tape = self.model.tape
        for application in tape.applications:
            usage = _union(self._of_arguments[application.rows])
            contents[id(application.source)].append((usage, frozenset([application.function.name])))
        quadratics = [quadratic.source for quadratic in tape.quadratics]
        for usage, nodes in {
            Usage.QUADRATIC: quadratics,
            Usage.LIFTED: self.model.lifted,
            Usage.CONED: self.model.coned,
        }.items():
            for node in nodes:
                contents[id(node)].append((usage.value, frozenset()))
        return contents

    def _mark_rows(self) -> None:
        terms = self.terms
        for site in self._placed:
            marks, rows = self._marks_of(site)
            marks[rows] |= self._usage_of(site)
        usages = np.where(terms.is_equation, Usage.EQUATION, Usage.INEQUALITY)
        usages[(self._picked[terms.rows] >= 0) & ~np.isin(terms.rows, self.compiled.assembly.boxes.rows)] = Usage.BOUND
        filled = terms.linear.counts[terms.rows] > 0
        np.bitwise_or.at(self._of_constraints, terms.sources[filled], usages[filled])
        self._of_constraints[joined_rows(self.model.sharing)] |= Usage.LIFTED
        if self._rewritten:
            displaced = self.compiled.assembly.boxes.setting_bounds_of(self._rewritten.bounds_moved_to_rows)
            self._of_constraints[displaced] |= Usage.BOUND_ON_ROW

    def _usage_of(self, site: PlacedTerm) -> Array | Usage:
        """In the form that is solved: one for the whole site, or one for each of its groups."""
        block, rewritten = self._block_of(site), self._rewritten
        if rewritten is None or block is None:
            return _placed(site.term.function, site.on_x)
        if rewritten.lifts(block):
            return Usage.EPIGRAPH_ROWS if is_polyhedral(block) else Usage.EPIGRAPH_CONES
        if site.on_x or rewritten.on_variables(block):
            return _placed(site.term.function, on_x=True)
        split = _placed(site.term.function, on_x=False)
        return np.where(cliques, Usage.CLIQUES, split) if (cliques := rewritten.in_cliques(block)).any() else split

    def _block_of(self, site: PlacedTerm) -> Block | None:
        """The block of the form that holds a site. The summands of inequalities share that of their sublevel set."""
        place, placement = site.site, self.compiled.assembly.placement
        if place is None and site.term.source is not None:
            sets = (other for other in placement.on_x + placement.on_z if isinstance(other, SublevelSet))
            place = next(other for other in sets if site.term.source[0] in other.sources)
        return None if place is None else self.compiled.form.joint.blocks[place.number]

    def _marks_of(self, site: PlacedTerm) -> tuple[Array, Array]:
        """The marks that a site belongs to, and a row of them for each of its groups."""
        term = site.term
        if term.source is not None:
            return self._of_constraints, term.source
        return self._of_constraints if term.function.is_set else self._of_arguments, term.rows[-1]

    def _mark_clashes(self) -> Array:
        """Find the columns that a split non-smooth term shares with another term or a bound, and mark all of those.

        Terms of one kind share a site, however they were spelled. Within it they clash only on plain variables.
        """
        table, boxes = self.compiled.table, self.compiled.assembly.boxes
        placed = [site for site in self._placed if not site.term.function.smooth and self._is_users(site)]
        matrices = [table.operator(self.terms.linear[site.term.rows.ravel()]) for site in placed]
        reaches = [np.flatnonzero(matrix.T.row_squares(np.ones(matrix.shape[0]))) for matrix in matrices]
        shared = np.bincount(joined_rows(reaches), minlength=table.n) > 1
        contested, blocked = np.zeros((2, table.n), bool)
        for site, reach in zip(placed, reaches):
            if not site.on_x:
                picked = self._picked[site.term.rows]
                plain = picked[:, (picked >= 0).all(axis=0)]
                contested[reach[shared[reach]]] = contested[plain] = True
                blocked[plain] |= not site.term.function.elementwise
        if not contested.any():
            return contested
        for site, matrix in zip(placed, matrices):
            marks, rows = self._marks_of(site)
            marks[rows[matrix.row_squares(1.0 * contested).reshape(site.term.rows.shape).any(axis=0)]] |= Usage.CLASH
        self._of_constraints[boxes.setting_bounds_of(np.flatnonzero(blocked))] |= Usage.CLASH
        return contested

    def _is_users(self, site: PlacedTerm) -> bool:
        """Cones and inequalities that the compiler made up have no name to give."""
        marks, rows = self._marks_of(site)
        return marks is self._of_arguments or bool(self._stated[rows].any())

    @cached_property
    def _stated(self) -> Array:
        stated = np.zeros(self._of_constraints.size, bool)
        stated[joined_rows([trace.rows for trace in self.model.traces] + [r for _, r in self._attribute_rows])] = True
        return stated

    @cached_property
    def _picked(self) -> Array:
        """For each row that is a multiple of one entry of x, that entry, and otherwise -1."""
        linear = self.terms.linear
        first = np.append(linear.indices, -1)[linear.indptr[:-1]]
        return np.where((linear.counts == 1) & (first < self.compiled.table.n), first, -1)

    @cached_property
    def _variable_of_column(self) -> Array:
        """For each entry of x, the number of the user's variable that it belongs to, or -1."""
        numbers = np.full(self.compiled.table.position.size, -1)
        for number, (_, affine) in enumerate(self.model.variables):
            numbers[affine.picks[0][0]] = number
        return numbers[self.compiled.table.variable_columns]

    @cached_property
    def _attribute_rows(self) -> list[tuple[cp.Variable, Array]]:
        """Attributes are read last, so theirs are the rows after the objective's and the constraints'."""
        last = joined_rows([trace.rows for trace in self.model.traces]).max(initial=self.model.objective)
        rows = np.arange(last + 1, self.model.tape.height)
        rows = rows[self._picked[rows] >= 0]
        owners = self._variable_of_column[self._picked[rows]]
        order = np.argsort(owners, kind="stable")
        groups = np.split(rows[order], np.searchsorted(owners[order], np.arange(len(self.model.variables))))[1:]
        return [(variable, rows) for (variable, _), rows in zip(self.model.variables, groups) if limits_of(variable)]


def summands(objective: Expression) -> Iterator[Expression]:
    """The terms that depend on variables, in order. A factor that several of them share is left out."""
    stack, seen = [objective], set()
    while stack:
        term = inner = stack.pop()
        if id(term) in seen or term.is_constant():
            continue
        seen.add(id(term))
        while not inner.label and (factor := _scaled(inner)) is not None:
            inner = factor
        if class_of(inner) is AddExpression and not inner.is_affine() and (inner is objective or not inner.label):
            stack += reversed(inner.args)
        else:
            yield term


def _scaled(node: Expression) -> Expression | None:
    """The expression of which this one is a scalar multiple."""
    if class_of(node) in (NegExpression, DivExpression):
        return unwrapped(node.args[0])
    if class_of(node) is multiply and node.size == 1:
        return unwrapped(node.args[node.args[0].is_constant()])
    return None


def _placed(function: Function, on_x: bool) -> Usage:
    if function.is_set:
        return Usage.SET_ON_X if on_x else Usage.SET_SPLIT
    if function.smooth:
        return Usage.SMOOTH_ON_X if on_x else Usage.SMOOTH_SPLIT
    if function.barrier:
        return Usage.BARRIER_ON_X if on_x else Usage.BARRIER_SPLIT
    return Usage.ROUGH_ON_X if on_x else Usage.ROUGH_SPLIT


def _union(marks: Array) -> int:
    return int(np.bitwise_or.reduce(marks, axis=None))


def _merged(parts: list[Contents]) -> Contents:
    usage, functions = NOTHING
    for part_usage, part_functions in parts:
        usage |= part_usage
        functions |= part_functions
    return usage, functions
