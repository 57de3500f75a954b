"""For an atom with no rule of ours: what CVXPY would make of that one atom, as cones or as a linear map."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import Expression, settings
from cvxpy.atoms.dotsort import dotsort
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.perspective import perspective
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin
from cvxpy.atoms.sum_largest import sum_largest
from cvxpy.constraints import Inequality
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.utilities.solver_context import SolverInfo

from cvxpd.canon.reading.affine import Affine, add
from cvxpd.canon.reading.affine_rules import times
from cvxpd.canon.reading.classes import altered, class_of
from cvxpd.canon.reading.reader import Reader
from cvxpd.canon.reading.semidefinite import prove_semidefinite, symmetric_part
from cvxpd.canon.reading.slots import Datum
from cvxpd.canon.reading.tree import bottom_up

#: CVXPY's rules for these atoms never look at their arguments' values, so Parameters may stay in them.
KEEPING_PARAMETERS = dotsort, MatrixFrac, quad_over_lin


def by_cvxpy(reader: Reader, atom: Expression) -> Affine:
    for parameter in _hidden_parameters(atom):
        reader.matrix(parameter)
    return _as_cones(reader, atom) if class_of(atom) in CANON_METHODS else _as_linear_map(reader, atom)


def _as_linear_map(reader: Reader, atom: Expression) -> Affine:
    """The atom by its `graph_implementation`, which is how a user defines an affine atom."""
    stand_ins = [cp.Constant(reader.matrix(arg)) if arg.is_constant() else cp.Variable(arg.shape) for arg in atom.args]
    refusal = f"PDHOMOTOPY has no rule for the atom {type(atom).__name__}, and CVXPY has no cone rule."
    try:
        operator, constraints = altered(reader.snapshot.resolved(atom, set()), args=stand_ins).canonicalize()
    except NotImplementedError:
        raise cp.SolverError(f"{refusal} A subclass that changes an atom needs a rule of its own.") from None
    if constraints:
        raise cp.SolverError(f"{refusal} The constraints of a graph_implementation are no substitute.")
    varying = [(arg, stand_in) for arg, stand_in in zip(atom.args, stand_ins) if not arg.is_constant()]
    *starts, width = np.cumsum([0] + [arg.size for arg, _ in varying]).tolist()
    places = {stand_in.id: start for (_, stand_in), start in zip(varying, starts)}
    flat = max(node.ndim for node in (atom, *atom.args)) <= 2 and atom._supports_cpp()  # Private.
    backend = None if flat else settings.SCIPY_CANON_BACKEND
    entries = get_problem_matrix([operator], width, places, {CONSTANT_ID: 1}, {CONSTANT_ID: 0}, atom.size, backend)
    matrix = sp.csr_array(entries.reshape((width + 1, atom.size)).T)
    terms = [
        times(reader, Datum(matrix[:, at : at + arg.size]), reader.read(arg).T) for (arg, _), at in zip(varying, starts)
    ]
    return add([*terms, Affine.constant(matrix[:, [width]].toarray())], (atom.size, 1)).reshape(atom.shape[::-1]).T


def _as_cones(reader: Reader, atom: Expression) -> Affine:
    """The atom by CVXPY's cone rule, whose new variables and constraints are read like the user's."""
    kind, layout = class_of(atom), None
    # For a long geometric mean CVXPY takes seconds to build a tower of second-order cones. One power cone is the same.
    rewrite = CANON_METHODS[GeoMean if kind is GeoMeanApprox and len(atom.w) > 8 else kind]
    # The rule for sum_largest makes a starting point from its argument's value, which fails for a fractional count.
    args = [
        arg if kind in KEEPING_PARAMETERS and _is_parametric(arg) else _plain(reader, arg, kind is sum_largest)
        for arg in atom.args
    ]
    reader.model.coned.append(atom)
    if kind is perspective:
        _check_quadratic_forms(reader, atom.f)
        layout = SolverInfo(cp.CLARABEL)  # CVXPY lays out the cones as some solver does. Naming one calls nothing.
    replacement, constraints = rewrite(atom, args, solver_context=layout)
    for constraint in constraints:
        reader.impose(constraint)
    for limit in _domain(atom):
        if isinstance(limit, Inequality) and reader.curvatures.is_affine(limit.expr):
            reader.model.domains.append(reader.tape.record(reader.read(limit.expr)))
    affine = reader.read(replacement)
    return affine.reshape(atom.shape) if replacement.size == atom.size else affine.broadcast(atom.shape)


def _is_parametric(arg: Expression) -> bool:
    return arg.is_constant() and bool(arg.parameters())


def _plain(reader: Reader, arg: Expression, hide: bool) -> Expression:
    """The argument as CVXPY's rules expect it: a plain constant, or affine. A hidden one has no value."""
    if arg.is_constant():
        return cp.Constant(reader.array(arg))
    if reader.curvatures.is_affine(arg) and not hide:
        return arg
    stand_in = cp.Variable(arg.shape)
    reader.define(stand_in, reader.argument(arg))
    return stand_in


def _check_quadratic_forms(reader: Reader, expression: Expression) -> None:
    """Prove each quad_form in the expression semidefinite. CVXPY reads this expression, and the walk does not."""
    done: set[int] = set()
    for node in bottom_up(expression, done):
        done.add(id(node))
        if class_of(node) is QuadForm:
            matrix = symmetric_part(reader.matrix(node.args[1]))
            prove_semidefinite(matrix if node.is_convex() else -matrix, at_any_cost=True)


def _hidden_parameters(atom: Expression) -> list[cp.Parameter]:
    """The Parameters that the atom holds outside its arguments."""
    if isinstance(atom, perspective):
        return atom.f.parameters()
    visible = {parameter.id for arg in atom.args for parameter in arg.parameters()}
    return [parameter for parameter in atom.parameters() if parameter.id not in visible]


def _domain(atom: Expression) -> list[cp.Constraint]:
    try:
        return atom._domain()  # Private. The public `domain` goes on through the whole tree below.
    except NotImplementedError:
        return []
