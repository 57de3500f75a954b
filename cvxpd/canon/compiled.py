"""A problem compiled to a linear form, which can take new Parameter values and map points in both directions."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpd.canon.comparison import all_finite
from cvxpd.canon.copies import updated
from cvxpd.canon.reading.constants import NotANumber, Snapshot
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.semidefinite import search_for_negative_curvature
from cvxpd.canon.reading.slots import refilled
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.reading.variables import present_values, value_of
from cvxpd.canon.reading.walk import read_problem
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.duplicates import share_equally
from cvxpd.canon.shaping.gathering import Catalogue
from cvxpd.canon.shaping.multipliers import row_multipliers
from cvxpd.canon.shaping.table import Table
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.losses import Pos, SquaredPos
from cvxpd.functions.norms import Max
from cvxpd.linalg.arrays import Array

#: The most readings that a model can need. A squared hinge of an infinite argument is read as it is, then with the
#: square as cones, and then with the maximum as cones too.
READINGS = 3


class Compiled:
    """`problem` must be DCP. Raises ComplexData if it is not real. Later changes to the user's data do not reach it."""

    def __init__(
        self,
        problem: cp.Problem,
        curvatures: Curvatures,
        earlier: Assembly | None = None,
        snapshot: Snapshot | None = None,
    ) -> None:
        self.problem, self.curvatures, self.snapshot = problem, curvatures, snapshot or Snapshot()
        self.snapshot.forget_expressions()
        #: What checking has found out about the tree. It is shared with the problems that follow without a new reading.
        self.checks: dict[object, Any] = {}
        with np.errstate(all="ignore"):
            self.table, self._offsets = _tabulated(problem, self.snapshot, curvatures)
            self.catalogue = Catalogue(self.table)
            self.assembly = Assembly(self.table, self.catalogue, self._offsets, earlier)

    @property
    def model(self) -> Model:
        return self.table.model

    @property
    def form(self) -> LinearForm:
        return self.assembly.form

    def refreshed(self) -> "Compiled":
        """This problem with the Parameters and bounds as they are now, sharing all that their changes leave valid."""
        snapshot, changed = self.snapshot.renewed()
        if not changed:
            return self
        if changed.isdisjoint(self.model.built_in):
            try:
                with np.errstate(all="ignore"):
                    if followed := self._with_new_values(snapshot, changed):
                        return followed
            except NotANumber:
                pass  # The model is read again, which raises the same error with its place.
        return Compiled(self.problem, Curvatures(), self.assembly, snapshot)

    def _with_new_values(self, snapshot: Snapshot, changed: set[int]) -> "Compiled | None":
        """This problem with the new values in the tape's slots. None if the tree has to be read again for them."""
        tape = self.table.model.tape
        values = refilled(tape.values, snapshot, changed)
        if values is None:
            return None
        tape = tape.refilled(values)
        table = self.table.refilled(tape, values.keys())
        offsets = table.offsets(tape.known_values())
        if not is_usable(table, offsets):
            return None
        assembly = Assembly(table, self.catalogue, offsets, self.assembly)
        return updated(self, snapshot=snapshot, table=table, _offsets=offsets, assembly=assembly)

    def check_curvature(self, x: Array) -> None:
        """Raises if a search finds negative curvature in a quad_form that was not proved semidefinite.

        It starts from the form's argument at x, since iterates are drawn towards any such direction.
        """
        for quadratic in self.table.model.tape.quadratics:
            if quadratic.proved:
                continue
            argument = self.table.operator(self.table.linear[quadratic.rows]).apply(x) + self._offsets[quadratic.rows]
            search_for_negative_curvature(quadratic.matrix, argument)

    def start(self, values: Mapping[int, Array] | None = None) -> Array:
        """The x for the variables' present values, or for these by id. Zero stands for a missing or infinite one."""
        values = present_values(self.problem) if values is None else values
        columns = np.zeros(self.table.position.size)
        for variable, affine in self.model.variables:
            if variable.id in values:
                columns[affine.picks[0][0]] = values[variable.id]
        x = columns[self.table.variable_columns]
        return np.where(np.isfinite(x), x, 0.0)

    def values(self, x: Array) -> dict[int, Any]:
        """Each variable's value, by its id."""
        return {variable.id: value_of(variable, places, free, x) for variable, places, free in self.table.layouts}

    def duals(self, point: Point, weights: Array, certificate: bool = False) -> dict[int, Any]:
        """Each constraint's dual value, by its id. `weights` are any that the form's prox accepts."""
        if not self.model.traces:
            return {}
        multipliers = row_multipliers(self.assembly, point, weights, certificate)
        share_equally(multipliers, self.assembly)
        return {trace.constraint.id: trace.dual(multipliers.take(trace.rows)) for trace in self.model.traces}


def _tabulated(problem: cp.Problem, snapshot: Snapshot, curvatures: Curvatures) -> tuple[Table, Array]:
    """The table and its offsets. A reading may show that some atoms cannot keep their structure, and is then redone."""
    keep_quadratics, coned = True, dict[int, cp.Expression]()
    for _ in range(READINGS):
        table = Table(read_problem(problem, snapshot, curvatures, keep_quadratics, coned))
        offsets = table.offsets(table.model.tape.known_values())
        marks, stray = _nonfinite_rows(table, offsets), _has_stray_quadratic(table)
        if marks is None and not stray:
            return table, offsets
        nonfinite = np.zeros(offsets.size, bool) if marks is None else marks
        # A maximum with an infinite argument becomes inequalities, in which that may stand for no bound.
        infinite = {
            id(source): source
            for function, rows, _, source in table.model.tape.applications
            if isinstance(function, Pos | SquaredPos | Max) and nonfinite[rows].any()
        }
        if not (stray or infinite):
            break
        keep_quadratics = keep_quadratics and not stray
        coned = coned | infinite
    places = (f"constraint {k}" for k, trace in enumerate(table.model.traces) if nonfinite[trace.rows].any())
    place = "the objective" if nonfinite[table.model.objective] else next(places, "the argument of an atom")
    raise ValueError(
        f"Problem data contains Inf in {place}, or gives NaN there. Infinity may only stand for 'no bound', as in "
        "x <= inf or x >= -inf. On the other side, as in x >= inf, no point could meet it."
    )


def is_usable(table: Table, offsets: Array) -> bool:
    """Whether a table with new values can be shaped without another reading."""
    return _nonfinite_rows(table, offsets) is None and not _has_stray_quadratic(table)


def _has_stray_quadratic(table: Table) -> bool:
    """Whether a quad_form that kept its matrix has turned up outside the objective's row."""
    if not table.model.tape.quadratics:
        return False
    columns = table.position[[quadratic.column for quadratic in table.model.tape.quadratics]]
    uses = np.bincount(table.atoms.indices, minlength=table.atoms.shape[1])
    return bool((uses > (table.atoms.row(table.model.objective) != 0))[columns].any())


def _nonfinite_rows(table: Table, offsets: Array) -> Array | None:
    """Marks the rows with NaN or Inf, except as the offset of an inequality that then always holds, if any."""
    if all_finite(offsets) and all_finite(table.linear.data) and all_finite(table.atoms.data):
        return None
    nonfinite = ~np.isfinite(offsets)
    if nonfinite.any():
        optional = joined_rows(table.model.inequalities + table.model.domains)
        nonfinite[optional] &= offsets[optional] != -np.inf
    for matrix in (table.linear, table.atoms):
        if not (finite := np.isfinite(matrix.data)).all():
            nonfinite[matrix.row_numbers()[~finite]] = True
    return nonfinite if nonfinite.any() else None
