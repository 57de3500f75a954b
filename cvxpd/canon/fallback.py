"""For an atom with no rule of ours: CVXPY's own rewriting of that one atom as cones."""

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.constraints import Inequality
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.utilities.solver_context import SolverInfo

from cvxpd.canon.affine import Affine
from cvxpd.canon.affine_rules import by_jacobian
from cvxpd.canon.reader import Reader


def as_cones(reader: Reader, atom: Expression) -> Affine:
    # For a long geometric mean CVXPY takes seconds to build a tower of second-order cones. One power cone is the same.
    rewrite = CANON_METHODS.get(GeoMean if isinstance(atom, GeoMean) and len(atom.w) > 8 else type(atom))
    if rewrite is None:
        if atom.is_atom_affine():
            return by_jacobian(reader, atom)
        raise cp.SolverError(f"PDHOMOTOPY has no rule for the atom {type(atom).__name__}, and CVXPY has no cone rule.")
    args = [_plain(reader, arg) for arg in atom.args]
    reader.model.built_in += _hidden_parameters(atom)
    reader.model.coned.append(atom)
    # CVXPY writes a perspective in the layout of some solver's cones. Naming one fixes the layout, and calls nothing.
    layout = SolverInfo(cp.CLARABEL) if isinstance(atom, cp.perspective) else None
    replacement, constraints = rewrite(atom, args, solver_context=layout)
    for constraint in constraints:
        reader.impose(constraint)
    for limit in _domain(atom):
        if isinstance(limit, Inequality) and limit.expr.is_affine():
            reader.model.domains.append(reader.tape.record(reader.read(limit.expr)))
    affine = reader.read(replacement)
    return affine.reshape(atom.shape) if replacement.size == atom.size else affine.broadcast(atom.shape)


def _plain(reader: Reader, arg: Expression) -> Expression:
    """The argument as CVXPY's rules expect it: a constant with no Parameters, or affine."""
    if arg.is_constant():
        return cp.Constant(reader.matrix(arg)) if arg.parameters() else arg
    if arg.is_affine():
        return arg
    stand_in = cp.Variable(arg.shape)
    reader.define(stand_in, reader.argument(arg))
    return stand_in


def _hidden_parameters(atom: Expression) -> list[cp.Parameter]:
    """Those that the atom holds outside its arguments."""
    if isinstance(atom, cp.perspective):
        return atom.f.parameters()
    visible = {parameter.id for arg in atom.args for parameter in arg.parameters()}
    return [parameter for parameter in atom.parameters() if parameter.id not in visible]


def _domain(atom: Expression) -> list[cp.Constraint]:
    try:
        return atom._domain()  # Private. The public `domain` goes on through the whole tree below.
    except NotImplementedError:
        return []
