"""Variables and their attributes: columns for the free entries, constraints for the rest, and values from columns."""

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression, Problem, SolverError, Variable

from cvxpd.canon.reading.affine import ONE, Affine
from cvxpd.canon.reading.atom_rules import packed, upper_triangle
from cvxpd.canon.reading.constants import ComplexData, NotANumber, leaf_value
from cvxpd.canon.reading.constraint_rules import in_cone
from cvxpd.canon.reading.reader import Reader
from cvxpd.canon.reading.tape import Kind
from cvxpd.functions.cones import PSDCone
from cvxpd.linalg.arrays import Array, Matrix, as_array


def declare(reader: Reader, variable: Variable) -> Affine:
    attributes, shape = variable.attributes, variable.shape
    if attributes["boolean"] or attributes["integer"]:
        raise SolverError(
            f"PDHOMOTOPY solves continuous problems, but the variable {variable.name()} is integer or boolean. "
            "Use a mixed-integer solver such as HIGHS or SCIP, or relax the variable."
        )
    if variable.is_complex():
        raise ComplexData
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        i, j = upper_triangle(shape[-1])
        columns = np.empty(shape, int)
        columns[..., i, j] = columns[..., j, i] = reader.tape.columns((*shape[:-2], i.size), Kind.VARIABLE)
        return Affine.of(columns)
    pattern = np.diag_indices(shape[0]) if attributes["diag"] else variable.sparse_idx
    if pattern is None:
        return reader.new_variable(shape)
    columns = np.full(shape, ONE)
    columns[tuple(pattern)] = reader.tape.columns((len(pattern[0]),), Kind.VARIABLE)
    return Affine(shape, [(columns, (columns != ONE).astype(float))])


def impose_attributes(reader: Reader, variable: Variable, affine: Affine) -> None:
    attributes = variable.attributes
    if attributes["nonneg"] or attributes["pos"]:
        reader.at_most_zero(-affine)
    if attributes["nonpos"] or attributes["neg"]:
        reader.at_most_zero(affine)
    if (attributes["PSD"] or attributes["NSD"]) and variable.size:
        in_cone(reader, PSDCone(variable.shape[-1]), packed(affine if attributes["PSD"] else -affine))
    if attributes["bounds"] is not None:
        lower, upper = (_bound(reader, bound, variable) for bound in reader.snapshot.bounds(variable))
        reader.model.built_in.add(id(variable))
        reader.at_most_zero(lower - affine)
        reader.at_most_zero(affine - upper)


def _bound(reader: Reader, bound: Expression | Array, variable: Variable) -> Affine:
    if isinstance(bound, Expression):
        return reader.read(bound)
    if np.isnan(bound).any():
        raise NotANumber(f"NaN in the bounds of the variable {variable.name()}")
    return Affine.constant(bound)


def present_values(problem: Problem) -> dict[int, Array]:
    """The values that the variables hold now, by id, for those that have one."""
    values = ((variable.id, leaf_value(variable)) for variable in problem.variables())
    return {key: as_array(value) for key, value in values if value is not None}


def value_of(variable: Variable, places: Array, free: Array | None, x: Array) -> Matrix:
    """The variable's value as CVXPY stores it: x at these places, but zero for entries that are not `free`."""
    if free is None:
        return np.asarray(x.take(places))
    value = np.zeros(places.shape)
    value[free] = x.take(places[free])
    return sp.diags_array(np.diag(value)) if variable.attributes["diag"] else value
