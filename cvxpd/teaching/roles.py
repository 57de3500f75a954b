"""The place of a term or constraint in each form, in the papers' symbols."""

from cvxpd.teaching.usage import Piece, Usage

STATEMENTS = {
    "linear": "minimise f(x) subject to Ax = b, x in X",
    "composite": "minimise f(x) + f~(x) subject to g(x) + g~(x) <= 0, Ax = b, x in X",
}
ORDER = ("f", "f~", "g", "g~", "Ax = b", "X")

#: For each usage, its role and how it gets there.
Roles = dict[Usage, tuple[str, str]]

_SPLIT = "split off as z = Kx + c"
_TERMS: Roles = {
    Usage.QUADRATIC: ("f", "matrix kept whole"),
    Usage.SMOOTH_ON_X | Usage.ROUGH_ON_X: ("f", "prox"),
    Usage.SPLIT: ("f", f"prox, {_SPLIT}"),
}
_COMPOSITE_TERMS: Roles = {
    Usage.QUADRATIC | Usage.SMOOTH_SPLIT: ("f", "gradient"),
    Usage.SMOOTH_ON_X | Usage.ROUGH_ON_X: ("f~", "prox"),
}
#: A model that does not fit the composite form is split as for the linear one, and then it does.
_REPAIRED_TERMS: Roles = {usage: ("f~", how) for usage, (_, how) in _TERMS.items()} | {
    Usage.QUADRATIC: ("f", "gradient")
}
_IN_EITHER_FORM: Roles = {
    Usage.EQUATION: ("Ax = b", "equations"),
    Usage.BOUND: ("X", "bounds"),
    Usage.SET_ON_X | Usage.SMOOTH_ON_X | Usage.ROUGH_ON_X: ("X", "projection"),
}
_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Usage.INEQUALITY: ("Ax = b", "with a slack in X"),
    Usage.SPLIT: ("X", f"projection, {_SPLIT}"),
}
_COMPOSITE_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Usage.INEQUALITY | Usage.SMOOTH_SPLIT | Usage.SET_SPLIT: ("g", "gradient"),
    Usage.ROUGH_SPLIT: ("g~", "prox"),
}
_REMARKS = {
    Usage.CONED: "rewritten as cones",
    Usage.LIFTED: "a new variable bounds its argument",
    Usage.CLASH: "clashes",
}


def role_of(piece: Piece, form: str, split: bool) -> tuple[tuple[str, ...], str]:
    """The piece's roles, and how it is handled. `split` is False for a model that fits the composite form."""
    if piece.in_objective:
        table = _TERMS if form == "linear" else _REPAIRED_TERMS if split else _COMPOSITE_TERMS
    else:
        table = _CONSTRAINTS if split else _COMPOSITE_CONSTRAINTS
    found = sorted(
        (role for usage, role in table.items() if usage & piece.usage), key=lambda role: ORDER.index(role[0])
    )
    remarks = [remark for usage, remark in _REMARKS.items() if usage & piece.usage and (split or usage != Usage.CLASH)]
    if not found:
        found = [("f", "linear") if piece.in_objective else ("X", "restricts no variable")]
    ways = [] if piece.usage & Usage.CONED else [" + ".join(dict.fromkeys(how for _, how in found))]
    return tuple(dict.fromkeys(role for role, _ in found)), "; ".join(ways + remarks)
