"""A problem read once, which can follow its Parameters and carry values both ways."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpd.canon.assembly import Assembly
from cvxpd.canon.constants import NotANumber, evaluate
from cvxpd.canon.table import Table
from cvxpd.canon.tape import joined_rows
from cvxpd.canon.terms import Catalogue
from cvxpd.canon.variables import copy_value, value_of
from cvxpd.canon.walk import read_problem
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators import as_array


class Compiled:
    """`problem` must be DCP. Raises ComplexData if it is not real."""

    def __init__(self, problem: cp.Problem, earlier: LinearForm | None = None) -> None:
        self.problem = problem
        self._read(earlier)

    @property
    def form(self) -> LinearForm:
        return self.assembly.form

    def refresh(self) -> None:
        """Catch up with the Parameters' values, doing no more than their changes call for."""
        if any(not np.array_equal(value, _value(parameter)) for parameter, value in self._built_in):
            self._read(self.form)
        elif self.model.slots:
            offsets = self._offsets_now()
            if not np.array_equal(offsets, self._offsets):
                self.assembly, self._offsets = Assembly(self.table, self.catalogue, offsets, self.form), offsets

    def start(self) -> Array | None:
        """The variables' present values as an x, with zeros for those that have none. None if none has one."""
        columns = np.zeros(self.model.tape.width)
        given = [copy_value(variable, affine, columns) for variable, affine in self.model.variables]
        return columns[self.table.variable_columns] if any(given) else None

    def values(self, x: Array) -> dict[int, Any]:
        """Each variable's value, by its id."""
        columns = np.zeros(self.model.tape.width)
        columns[self.table.variable_columns] = x
        return {variable.id: value_of(variable, affine, columns) for variable, affine in self.model.variables}

    def duals(self, point: Point, weights: Array, certificate: bool = False) -> dict[int, Any]:
        """Each constraint's dual value, by its id. `weights` are any that the form's prox accepts."""
        if not self.model.traces:
            return {}
        multipliers = self.assembly.multipliers(point, weights, certificate)
        return {trace.constraint.id: trace.dual(multipliers[trace.rows]) for trace in self.model.traces}

    def _read(self, earlier: LinearForm | None) -> None:
        model = read_problem(self.problem)
        table = Table(model)
        if _quadratics_stray(table):
            model = read_problem(self.problem, keep_quadratics=False)
            table = Table(model)
        built_in = [(parameter, _value(parameter).copy()) for parameter in {id(p): p for p in model.built_in}.values()]
        catalogue, offsets = Catalogue(table), _checked_offsets(table)
        assembly = Assembly(table, catalogue, offsets, earlier)
        self.model, self.table, self.catalogue, self.assembly = model, table, catalogue, assembly
        self._built_in, self._offsets = built_in, offsets

    def _offsets_now(self) -> Array:
        try:
            return _checked_offsets(self.table)
        except NotANumber:
            read_problem(self.problem)  # It meets the same NaN, and can say where.
            raise


def _value(parameter: cp.Parameter) -> Array:
    try:
        return as_array(evaluate(parameter, []))
    except NotANumber:
        return np.array(np.nan)


def _quadratics_stray(table: Table) -> bool:
    """Whether a quad_form that kept its matrix has turned up outside the objective's row."""
    if not table.model.tape.quadratics:
        return False
    columns = table.position[[quadratic.column for quadratic in table.model.tape.quadratics]]
    entries = np.flatnonzero(np.isin(table.atoms.indices, columns))
    first, last = table.atoms.indptr[table.model.objective : table.model.objective + 2]
    return bool(((entries < first) | (entries >= last)).any())


def _checked_offsets(table: Table) -> Array:
    """Infinity is allowed in just one place: as the bound of an inequality that then says nothing."""
    offsets = table.offsets()
    broken = ~np.isfinite(offsets)
    if broken.any():
        optional = joined_rows(table.model.inequalities + table.model.domains)
        broken[optional] &= offsets[optional] != -np.inf
    for matrix in (table.linear, table.atoms):
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        broken[np.searchsorted(matrix.indptr, entries, side="right") - 1] = True
    if broken.any():
        places = (f"constraint {k}" for k, trace in enumerate(table.model.traces) if broken[trace.rows].any())
        place = "the objective" if broken[table.model.objective] else next(places, "the argument of an atom")
        raise ValueError(
            f"Problem data contains Inf in {place}, or gives NaN there. Infinity may only stand for 'no bound' on "
            "the loose side of an inequality."
        )
    return offsets
