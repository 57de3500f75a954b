"""One rule for each non-linear atom that keeps its structure. A concave atom is minus a convex function."""

from functools import partial
from math import prod
from operator import itemgetter

import numpy as np
from cvxpy import Constant, Expression
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.abs import abs as AbsAtom
from cvxpy.atoms.elementwise.entr import entr
from cvxpy.atoms.elementwise.exp import exp
from cvxpy.atoms.elementwise.kl_div import kl_div
from cvxpy.atoms.elementwise.log import log
from cvxpy.atoms.elementwise.log1p import log1p
from cvxpy.atoms.elementwise.logistic import logistic
from cvxpy.atoms.elementwise.maximum import maximum
from cvxpy.atoms.elementwise.minimum import minimum
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.atoms.elementwise.rel_entr import rel_entr
from cvxpy.atoms.log_det import log_det
from cvxpy.atoms.log_sum_exp import log_sum_exp
from cvxpy.atoms.max import max as MaxAtom
from cvxpy.atoms.min import min as MinAtom
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.norm_nuc import normNuc
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin

from cvxpd.canon.reading.affine import Affine, vstack
from cvxpd.canon.reading.affine_rules import sum_along, times
from cvxpd.canon.reading.classes import HUBER, PNORMS, POWERS, class_of
from cvxpd.canon.reading.constants import shaped, suitably_stored
from cvxpd.canon.reading.reader import Reader, Rule
from cvxpd.canon.reading.semidefinite import Proofs, is_diagonal, root, symmetric_part
from cvxpd.canon.reading.tape import Use
from cvxpd.canon.reading.tree import is_atom
from cvxpd.functions.base import Function
from cvxpd.functions.entropy import LogSumExp, NegEntropy, NegLog, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Huber, Logistic, Pos, Power, Square, SquaredPos
from cvxpd.functions.norms import Max, Norm2, NormInf, NormP
from cvxpd.functions.spectral import NegLogDet, NuclearNorm
from cvxpd.linalg.arrays import Array, Matrix

SQUARING = {*POWERS, quad_over_lin}
MATRIX, PROVED = itemgetter(0), itemgetter(1)


def upper_triangle(side: int) -> tuple[Array, ...]:
    """The same as `triu_indices`, in a tenth of the time."""
    return (np.arange(side)[:, None] <= np.arange(side)).nonzero()


def packed(matrices: Affine) -> Affine:
    """The symmetric parts of a stack of matrices, as the groups that the spectral functions take."""
    side = matrices.shape[-1]
    i, j = upper_triangle(side)
    shape = (i.size, prod(matrices.shape[:-2]))
    upper = matrices.rearranged(lambda array: array.reshape(-1, side, side)[:, i, j].T, shape)
    lower = matrices.rearranged(lambda array: array.reshape(-1, side, side)[:, j, i].T, shape)
    return (upper + lower) * np.where(i == j, 0.5, np.sqrt(0.5))[:, None]


def _entrywise(reader: Reader, atom: Expression, function: Function, argument: Affine) -> Affine:
    """The function of each entry of the argument, with its domain recorded."""
    if not function.finite:
        _keep_nonnegative(reader, argument)
    return reader.tape.apply(function, argument, argument.shape, atom)


def _keep_nonnegative(reader: Reader, argument: Affine) -> None:
    """Record the domain argument >= 0. Where that is a bound on a variable, it will then hold exactly."""
    reader.model.domains.append(reader.tape.record(-argument))


def _elementwise(function: Function, sign: float = 1.0, shift: float = 0.0) -> Rule:
    def rule(reader: Reader, atom: Expression) -> Affine:
        argument = reader.argument(atom.args[0])
        argument = argument + Affine.constant(np.array(shift)) if shift else argument
        return _entrywise(reader, atom, function, argument) * sign

    return rule


def _by_group(reader: Reader, atom: Expression, function: Function, argument: Affine) -> Affine:
    return reader.tape.apply(function, argument.grouped(atom.axis), atom.shape, atom)


def _magnitudes(reader: Reader, atom: Expression) -> Affine:
    (arg,) = atom.args
    if reader.read(arg).has_atoms and arg.is_nonneg():
        return reader.read(arg)
    return _entrywise(reader, atom, Abs(), reader.argument(arg))


def _norm1(reader: Reader, atom: Expression) -> Affine:
    return sum_along(reader, _magnitudes(reader, atom), atom.axis, atom.shape)


def _norm(function: Function, reader: Reader, atom: Expression) -> Affine:
    if prod(atom.shape) == prod(atom.args[0].shape):
        return _magnitudes(reader, atom).reshape(atom.shape)
    return _by_group(reader, atom, function, reader.argument(_without_abs(atom.args[0])))


def _pnorm(reader: Reader, atom: Expression) -> Affine | None:
    return _norm(Norm2() if atom.p == 2 else NormP(float(atom.p)), reader, atom) if atom.p > 1 else None


def _without_abs(expression: Expression) -> Expression:
    return expression.args[0] if class_of(expression) is AbsAtom else expression


def _is_zero(reader: Reader, expression: Expression) -> bool:
    return reader.curvatures.is_constant(expression) and expression.is_zero() and not expression.parameters()


def operands(atom: Expression) -> list[Expression]:
    """The nodes to read before this one.

    A norm that is squared is skipped for its argument, which might otherwise be lifted for nothing.
    """
    if not is_atom(atom):
        return []
    squared = class_of(atom) in SQUARING and class_of(atom.args[0]) in PNORMS
    return (atom.args[0] if squared else atom).args


def _squares(reader: Reader, atom: Expression, base: Expression) -> Affine:
    """The square of each entry of the base. A squared abs, 2-norm or positive part is recognised, and not lifted."""
    kind = class_of(base)
    if kind in PNORMS and base.p == 2:
        return sum_along(reader, _squares(reader, atom, base.args[0]), base.axis, base.shape)
    if kind in (maximum, minimum) and len(base.args) == 2:
        other, zero = sorted(base.args, key=partial(_is_zero, reader))
        if _is_zero(reader, zero):
            sign = 1.0 if kind is maximum else -1.0
            return _entrywise(reader, atom, SquaredPos(), reader.argument(other).broadcast(base.shape) * sign)
    if reader.read(base).has_atoms:
        if kind is NegExpression:
            return _squares(reader, atom, base.args[0])
        if kind is reshape:
            squares = _squares(reader, atom, base.args[0])
            return squares.rearranged(lambda array: array.reshape(base.shape, order=base.order), base.shape)
        if kind is multiply:
            factor, other = reader.constant_first(base)
            squares = _squares(reader, atom, other).broadcast(base.shape)
            return reader.tape.scale(squares, reader.dense(factor).then(np.square))
    return _entrywise(reader, atom, Square(), reader.argument(_without_abs(base)))


def _power(reader: Reader, atom: Expression) -> Affine:
    (base,), p = atom.args, float(reader.array(atom.p).item())
    if p in (0, 1):
        return reader.read(base) if p else Affine.constant(np.ones(atom.shape))
    if p == 2:
        return _squares(reader, atom, base)
    # CVXPY allows a negative base only for these exponents.
    symmetric = p > 1 and (np.log2(p) % 1 == 0 if isinstance(atom, PowerApprox) else p % 2 == 0)
    if symmetric or (p > 1 and class_of(base) is AbsAtom):
        return _entrywise(reader, atom, AbsPower(p), reader.argument(_without_abs(base)))
    return _entrywise(reader, atom, Power(p), reader.argument(base)) * (-1.0 if 0 < p < 1 else 1.0)


def _quad_over_lin(reader: Reader, atom: Expression) -> Affine | None:
    top, bottom = atom.args
    if not reader.curvatures.is_constant(bottom):
        return None
    divisor = reader.datum(bottom).then(shaped, ())
    if not reader.tape.holds(divisor.then(np.greater, 0)):
        return None
    total = sum_along(reader, _squares(reader, atom, top), atom.axis, atom.shape)
    return reader.tape.scale(total, divisor.then(np.reciprocal))


def _quad_form(reader: Reader, atom: Expression) -> Affine:
    tape, sign = reader.tape, 1.0 if reader.curvatures.is_convex(atom) else -1.0
    x, given = reader.argument(atom.args[0]), reader.datum(atom.args[1])
    proofs = None if type(atom.args[1]) is Constant else reader.snapshot.proofs  # The DCP check tests a Constant.
    matrix_and_proof = given.then(semidefinite_matrix, sign, proofs, not reader.keeps_quadratics)
    matrix, proved = matrix_and_proof.then(MATRIX), tape.holds(matrix_and_proof.then(PROVED))
    if tape.holds(matrix.then(is_diagonal)):
        terms = tape.scale(_entrywise(reader, atom, Square(), x.flat()), matrix.then(_diagonal))
    elif reader.keeps_quadratics:
        terms = tape.quadratic(matrix, x, atom, proved)
    else:
        terms = _entrywise(reader, atom, Square(), times(reader, matrix.then(root), x))
    if given.slot is not None:
        tape.uses.append(Use("quadratic", given.slot, x.reshape((prod(x.shape),)), terms.picks[0][0].ravel()[:1], sign))
    return sum_along(reader, terms, None, atom.shape) * sign


def semidefinite_matrix(given: Matrix, sign: float, proofs: Proofs | None, at_any_cost: bool) -> tuple[Matrix, bool]:
    """The symmetric part of sign * given, and whether it has been proved semidefinite."""
    matrix = suitably_stored(given)
    matrix = symmetric_part(matrix if sign > 0 else -matrix)
    return matrix, proofs is None or proofs.prove(given, sign, matrix, at_any_cost)


def _diagonal(matrix: Matrix) -> Array:
    return np.maximum(matrix.diagonal(), 0)


def _huber(reader: Reader, atom: Expression) -> Affine:
    """huber(x, M) = M^2 huber(x / M, 1). It is zero for M = 0, and x^2 for an infinite M."""
    tape, (arg,) = reader.tape, atom.args
    threshold = reader.datum(atom.M).then(shaped, ())
    if tape.holds(threshold.then(lambda M: M in (0, np.inf))):
        return _squares(reader, atom, arg) * float(tape.holds(threshold))
    losses = _entrywise(reader, atom, Huber(), tape.scale(reader.argument(arg), threshold.then(np.reciprocal)))
    return tape.scale(losses, threshold.then(np.square))


def _extreme_entry(sign: float, reader: Reader, atom: Expression) -> Affine:
    (arg,) = atom.args
    if atom.size == arg.size:
        return reader.read(arg).reshape(atom.shape)
    if sign > 0 and class_of(arg) is AbsAtom:
        return _norm(NormInf(), reader, atom)
    return _by_group(reader, atom, Max(), reader.argument(arg) * sign) * sign


def _extreme_argument(sign: float, reader: Reader, atom: Expression) -> Affine:
    args = sorted(atom.args, key=lambda arg: (_is_zero(reader, arg), not reader.curvatures.is_constant(arg)))
    parts = [reader.argument(arg).broadcast(atom.shape) * sign for arg in args]
    if len(parts) == 2:  # max(a, b) = b + pos(a - b). The sort avoids a non-zero constant b, which could cancel.
        other, base = parts
        return (base + _entrywise(reader, atom, Pos(), other - base)) * sign
    return reader.tape.apply(Max(), vstack([part.flat() for part in parts]), atom.shape, atom) * sign


def _rel_entr(reader: Reader, atom: Expression) -> Affine:
    """x log(x / y). For a constant y that is y r log(r) with r = x / y, and for a constant x it is -x log(y / x)."""
    left, right = atom.args
    shape, tape, is_constant = atom.shape, reader.tape, reader.curvatures.is_constant
    if is_constant(right) and tape.holds((y := reader.dense(right)).then(lambda values: (values > 0).all())):
        ratios = tape.scale(reader.argument(left).broadcast(shape), y.then(np.reciprocal))
        return tape.scale(_entrywise(reader, atom, NegEntropy(), ratios), y)
    if is_constant(left) and tape.holds((x := reader.dense(left)).then(lambda values: (values >= 0).all())):
        ratios = tape.scale(reader.argument(right).broadcast(shape), x.then(reciprocal_or_one))
        return tape.scale(_entrywise(reader, atom, NegLog(), ratios), x)
    pair = vstack([reader.argument(arg).broadcast(shape).flat() for arg in atom.args])
    _keep_nonnegative(reader, pair)
    return reader.tape.apply(RelativeEntropy(), pair, shape, atom)


def reciprocal_or_one(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1)


def _kl_div(reader: Reader, atom: Expression) -> Affine:
    return _rel_entr(reader, atom) - reader.read(atom.args[0]) + reader.read(atom.args[1])


def _nuclear_norm(reader: Reader, atom: Expression) -> Affine | None:
    (matrix,) = atom.args
    if matrix.ndim != 2:
        return None
    return reader.tape.apply(NuclearNorm(*matrix.shape), reader.argument(matrix).grouped(None), (), atom)


def _log_det(reader: Reader, atom: Expression) -> Affine:
    matrix = reader.argument(atom.args[0])
    return -reader.tape.apply(NegLogDet(matrix.shape[-1]), packed(matrix), atom.shape, atom)


ATOM_RULES: dict[type, Rule] = {
    AbsAtom: _magnitudes,
    norm1: _norm1,
    **dict.fromkeys(PNORMS, _pnorm),
    norm_inf: partial(_norm, NormInf()),
    **dict.fromkeys(POWERS, _power),
    quad_over_lin: _quad_over_lin,
    QuadForm: _quad_form,
    HUBER: _huber,
    MaxAtom: partial(_extreme_entry, 1.0),
    MinAtom: partial(_extreme_entry, -1.0),
    maximum: partial(_extreme_argument, 1.0),
    minimum: partial(_extreme_argument, -1.0),
    logistic: _elementwise(Logistic()),
    exp: _elementwise(Exp()),
    log: _elementwise(NegLog(), -1.0),
    log1p: _elementwise(NegLog(), -1.0, shift=1.0),
    entr: _elementwise(NegEntropy(), -1.0),
    rel_entr: _rel_entr,
    kl_div: _kl_div,
    log_sum_exp: lambda reader, atom: _by_group(reader, atom, LogSumExp(), reader.argument(atom.args[0])),
    normNuc: _nuclear_norm,
    log_det: _log_det,
}
