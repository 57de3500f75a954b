"""One rule for each class of constraint, with the map from its rows' multipliers to CVXPY's dual value."""

from collections.abc import Callable

import numpy as np
from cvxpy import constraints as classes
from cvxpy.constraints.constraint import Constraint
from cvxpy.constraints.power import PowCone3DApprox
from cvxpy.constraints.psd import SvecPSD
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon, RelEntrConeQuad_canon

from cvxpd.canon.reading.affine import Affine, vstack
from cvxpd.canon.reading.atom_rules import packed
from cvxpd.canon.reading.model import Membership, Trace
from cvxpd.canon.reading.reader import Reader
from cvxpd.functions.base import Function
from cvxpd.functions.cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.packing import unpack

ConstraintRule = Callable[[Reader, Constraint], Trace]


def _same(multipliers: Array) -> Array | float:
    return multipliers if multipliers.ndim else float(multipliers)


def _at_most_zero(reader: Reader, constraint: Constraint) -> Trace:
    return Trace(constraint, reader.at_most_zero(reader.read(constraint.expr)), _same)


def _at_least_zero(reader: Reader, constraint: Constraint) -> Trace:
    return Trace(constraint, reader.at_most_zero(-reader.read(constraint.expr)), _same)


def _zero(reader: Reader, constraint: Constraint) -> Trace:
    return Trace(constraint, reader.equal_to_zero(reader.read(constraint.expr)), _same)


def in_cone(reader: Reader, cone: Function, groups: Affine) -> Array:
    rows = reader.tape.record(groups)
    if rows.size:
        reader.model.memberships.append(Membership(cone, rows))
    return rows


def _by_entry(reader: Reader, constraint: Constraint) -> Affine:
    return vstack([reader.read(arg).flat("F") for arg in constraint.args])


def _columns_of(affine: Affine, axis: int) -> Affine:
    return affine.column() if len(affine.shape) < 2 else affine.T if axis else affine


def _second_order(reader: Reader, constraint: Constraint) -> Trace:
    t, x = map(reader.read, constraint.args)
    rows = in_cone(reader, SecondOrderCone(), vstack([t.flat(), _columns_of(x, constraint.axis)]))
    return Trace(constraint, rows, lambda multipliers: multipliers.T.ravel())


def _exponential(reader: Reader, constraint: Constraint) -> Trace:
    rows = in_cone(reader, ExponentialCone(), _by_entry(reader, constraint))
    return Trace(constraint, rows, lambda multipliers: multipliers.T.ravel())


def _power(reader: Reader, constraint: Constraint) -> Trace:
    alpha = reader.array(constraint.alpha).ravel(order="F")
    rows = in_cone(reader, PowerCone(np.vstack([alpha, 1 - alpha])), _by_entry(reader, constraint))
    return Trace(constraint, rows, lambda multipliers: multipliers.reshape(3, *constraint.x.shape, order="F"))


def _general_power(reader: Reader, constraint: Constraint) -> Trace:
    bases, z = map(reader.read, constraint.args)
    bases, alpha = _columns_of(bases, constraint.axis), reader.array(constraint.alpha)
    alpha = (alpha.T if constraint.axis else alpha).reshape(bases.shape)
    return Trace(constraint, in_cone(reader, PowerCone(alpha / alpha.sum(axis=0)), vstack([bases, z.flat()])), _same)


def _semidefinite(reader: Reader, constraint: Constraint) -> Trace:
    shape = constraint.args[0].shape
    if 0 in shape:
        return _zero(reader, constraint)
    rows = in_cone(reader, PSDCone(shape[-1]), packed(reader.read(constraint.args[0])))
    return Trace(constraint, rows, lambda multipliers: unpack(multipliers).reshape(shape))


def _packed_semidefinite(reader: Reader, constraint: Constraint) -> Trace:
    """The rule for SvecPSD, which occurs inside perspectives. It packs by columns, and cvxpd by rows."""
    sides = constraint.cone_sizes()
    i, j = np.triu_indices(sides[0])
    order, shape = j * (j + 1) // 2 + i, (i.size, len(sides))
    groups = reader.read(constraint.args[0]).rearranged(lambda array: array.reshape(shape, order="F")[order], shape)
    rows = in_cone(reader, PSDCone(sides[0]), groups)
    return Trace(constraint, rows, lambda multipliers: multipliers[np.argsort(order)].ravel(order="F"))


def _by_quadrature(rewrite: Callable[..., tuple[Constraint, list[Constraint]]]) -> ConstraintRule:
    """The rule for a cone that CVXPY defines by a quadrature approximation, and gives no dual value."""

    def rule(reader: Reader, constraint: Constraint) -> Trace:
        first, others = rewrite(constraint, constraint.args)
        for part in (first, *others):
            reader.impose(part)
        return Trace(constraint, np.zeros(0, int), lambda multipliers: None)

    return rule


CONSTRAINT_RULES: dict[type, ConstraintRule] = {
    classes.Inequality: _at_most_zero,
    classes.NonPos: _at_most_zero,
    classes.NonNeg: _at_least_zero,
    classes.Equality: _zero,
    classes.Zero: _zero,
    classes.SOC: _second_order,
    classes.ExpCone: _exponential,
    classes.PowCone3D: _power,
    PowCone3DApprox: _power,
    classes.PowConeND: _general_power,
    classes.PSD: _semidefinite,
    SvecPSD: _packed_semidefinite,
    classes.RelEntrConeQuad: _by_quadrature(RelEntrConeQuad_canon),
    classes.OpRelEntrConeQuad: _by_quadrature(OpRelEntrConeQuad_canon),
}
