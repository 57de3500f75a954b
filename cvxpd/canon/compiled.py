"""A problem read once, which can follow its Parameters and carry values both ways."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpd.canon.assembly import Assembly
from cvxpd.canon.constants import NotANumber, evaluate
from cvxpd.canon.table import Table
from cvxpd.canon.tape import joined_rows
from cvxpd.canon.terms import Catalogue
from cvxpd.canon.variables import present_values, value_of
from cvxpd.canon.walk import read_problem
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators import Matrix


class Compiled:
    """`problem` must be DCP. Raises ComplexData if it is not real."""

    def __init__(self, problem: cp.Problem, earlier: LinearForm | None = None) -> None:
        self.problem = problem
        with np.errstate(all="ignore"):
            self.table = Table(read_problem(problem))
            if _quadratics_stray(self.table):
                self.table = Table(read_problem(problem, keep_quadratics=False))
            self.catalogue, self._offsets = Catalogue(self.table), _checked_offsets(self.table)
            self.assembly = Assembly(self.table, self.catalogue, self._offsets, earlier)
        self.model = self.table.model
        self._built_in = [(own, evaluate(own, [])) for own in {id(own): own for own in self.model.built_in}.values()]

    @property
    def form(self) -> LinearForm:
        return self.assembly.form

    def refreshed(self) -> "Compiled":
        """This problem with the Parameters as they are now, sharing all that their changes leave valid."""
        try:
            if any(_differ(value, evaluate(parameter, [])) for parameter, value in self._built_in):
                return Compiled(self.problem, self.form)
            offsets = _checked_offsets(self.table) if self.model.slots else self._offsets
        except NotANumber:
            return Compiled(self.problem)  # Reading meets the same NaN, and can say where.
        if np.array_equal(offsets, self._offsets):
            return self
        shifted = copy(self)
        shifted.assembly, shifted._offsets = self.assembly.with_offsets(offsets, self.catalogue), offsets
        return shifted

    def start(self, values: Mapping[int, Array] | None = None) -> Array:
        """The x for the variables' present values, or for these by id. Zero stands for a missing or infinite one."""
        values = present_values(self.problem) if values is None else values
        columns = np.zeros(self.model.tape.width)
        for variable, affine in self.model.variables:
            if variable.id in values:
                columns[affine.picks[0][0]] = values[variable.id]
        return np.nan_to_num(columns[self.table.variable_columns], posinf=0.0, neginf=0.0)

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


def _differ(first: Matrix, second: Matrix) -> bool:
    if sp.issparse(first) and sp.issparse(second):
        return bool((first != second).nnz)
    return sp.issparse(first) or sp.issparse(second) or not np.array_equal(first, second)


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
            f"Problem data contains Inf in {place}, or gives NaN there. Infinity may only stand for 'no bound', as in "
            "x <= inf or x >= -inf. On the other side, as in x >= inf, no point could meet it."
        )
    return offsets
