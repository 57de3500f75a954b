"""The role of a term or constraint in each form, in the papers' symbols, and how each method handles it."""

from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.unconstrained.active_set import ActiveSet
from cvxpd.engine.methods.unconstrained.lbfgs import LBFGS
from cvxpd.network.solver.descent import SweptDescent
from cvxpd.network.solver.methods import ProximalPDHG
from cvxpd.teaching.usage import Piece, Usage

STATEMENTS = {
    "linear": "minimise f(x) subject to Ax = b, x in X",
    "composite": "minimise f(x) + f~(x) subject to g(x) + g~(x) <= 0, Ax = b, x in X",
}
ORDER = ("f", "f~", "g", "g~", "Ax = b", "X")

#: For each usage, its role and how it is handled.
Roles = dict[Usage, tuple[str, str]]

_SPLIT = "split off as z = Kx + c"

# Terms of the objective.
_LIFTED_TERMS: Roles = {
    Usage.EPIGRAPH_ROWS: ("f", "lifted to its epigraph, as linear inequalities"),
    Usage.EPIGRAPH_CONES: ("f", "lifted to its epigraph, as cones"),
}
_LINEAR_TERMS: Roles = {
    Usage.ON_X: ("f", "prox"),
    Usage.SPLIT: ("f", f"prox, {_SPLIT}"),
}
_FACTORED_TERMS: Roles = {Usage.QUADRATIC: ("f", "matrix kept whole, in the KKT system")} | _LINEAR_TERMS
_MATRIX_FREE_TERMS: Roles = {Usage.QUADRATIC: ("f", "gradient")} | _LINEAR_TERMS
_AGENTS_TERMS: Roles = {Usage.QUADRATIC | Usage.SPLIT: ("f", "gradient"), Usage.ON_X: ("f", "prox")}
_COMPOSITE_TERMS: Roles = {Usage.QUADRATIC | Usage.SMOOTH_SPLIT: ("f", "gradient"), Usage.ON_X: ("f~", "prox")}
#: A model that does not fit the composite form is split as for the linear one, and then it does.
_SPLIT_COMPOSITE_TERMS: Roles = {
    Usage.QUADRATIC: ("f", "gradient"),
    Usage.ON_X: ("f~", "prox"),
    Usage.SPLIT: ("f~", f"prox, {_SPLIT}"),
}
_PIVOTING_TERMS: Roles = {
    Usage.QUADRATIC | Usage.SMOOTH_SPLIT: ("f", "gradient"),
    Usage.ON_X: ("f~", "prox in the Hessian's metric, by pivoting"),
}
_QUASI_NEWTON_TERMS: Roles = {
    Usage.QUADRATIC | Usage.SMOOTH_ON_X | Usage.SMOOTH_SPLIT: ("f", "gradient"),
    Usage.BARRIER_ON_X | Usage.BARRIER_SPLIT: ("f", "gradient, inside its domain"),
    Usage.ROUGH_ON_X | Usage.ROUGH_SPLIT: ("f~", "prox, which finds the entries at their kinks"),
}

# Constraints.
_IN_EITHER_FORM: Roles = {
    Usage.EQUATION: ("Ax = b", "equations"),
    Usage.BOUND: ("X", "bounds"),
    Usage.ON_X: ("X", "projection"),
}
_SPLIT_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Usage.INEQUALITY: ("Ax = b", "with a slack in X"),
    Usage.CONSENSUS: ("Ax = b", "exchanges between neighbours"),
    Usage.EPIGRAPH_ROWS: ("Ax = b", "lifted to linear inequalities"),
    Usage.SPLIT: ("X", f"projection, {_SPLIT}"),
    Usage.EPIGRAPH_CONES: ("X", "lifted to cones"),
    Usage.CLIQUES: ("X", "split into cliques, with a projection for each"),
}
_COMPOSITE_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Usage.INEQUALITY | Usage.SMOOTH_SPLIT | Usage.SET_SPLIT: ("g", "gradient"),
    Usage.ROUGH_SPLIT | Usage.BARRIER_SPLIT: ("g~", "prox"),
}
_QUASI_NEWTON_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Usage.CONSENSUS: ("Ax = b", "the agents average their gradients"),
    Usage.SET_SPLIT: ("X", "implied by the domain of log_det"),
}

_REMARKS = {
    Usage.CONED: "rewritten as cones",
    Usage.LIFTED: "a new variable bounds its argument",
    Usage.BOUND_ON_ROW: "moved to rows",
    Usage.CLASH: "clashes",
}


def role_of(piece: Piece, method: Method, split: bool) -> tuple[tuple[str, ...], str]:
    """The piece's roles, and how it is handled. `split` is False for a model that fits the composite form."""
    terms, constraints = _tables(method, split)
    table = terms | _LIFTED_TERMS if piece.in_objective else constraints
    found = [role for usage, role in table.items() if usage & piece.usage]
    found.sort(key=lambda role: ORDER.index(role[0]))
    if not found and piece.in_objective:
        found = [("f", "has no weight or no variable" if piece.functions else "linear")]
    elif not found:
        found = [("X", "restricts no variable")]
    ways = [] if piece.usage & Usage.CONED else [" + ".join(dict.fromkeys(how for _, how in found))]
    remarks = [remark for usage, remark in _REMARKS.items() if usage & piece.usage and (split or usage != Usage.CLASH)]
    return tuple(dict.fromkeys(role for role, _ in found)), "; ".join(ways + remarks)


def _tables(method: Method, split: bool) -> tuple[Roles, Roles]:
    """The roles of terms and of constraints under this method."""
    if isinstance(method, LBFGS | SweptDescent):
        return _QUASI_NEWTON_TERMS, _QUASI_NEWTON_CONSTRAINTS
    if isinstance(method, ActiveSet):
        return _PIVOTING_TERMS, _COMPOSITE_CONSTRAINTS
    if method.form == "composite":
        return (_SPLIT_COMPOSITE_TERMS, _SPLIT_CONSTRAINTS) if split else (_COMPOSITE_TERMS, _COMPOSITE_CONSTRAINTS)
    if isinstance(method, ProximalPDHG):
        return _AGENTS_TERMS, _SPLIT_CONSTRAINTS
    factors = method.metric == "exact" or method.networked
    return _FACTORED_TERMS if factors else _MATRIX_FREE_TERMS, _SPLIT_CONSTRAINTS
