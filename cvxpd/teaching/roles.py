"""The place of a term or constraint in each form, in the papers' symbols."""

from cvxpd.teaching.fates import Fate, Piece

STATEMENTS = {
    "linear": "minimise f(x) subject to Ax = b, x in X",
    "composite": "minimise f(x) + f~(x) subject to g(x) + g~(x) <= 0, Ax = b, x in X",
}
ORDER = ("f", "f~", "g", "g~", "Ax = b", "X")

#: For each fate, its role and how it gets there.
Roles = dict[Fate, tuple[str, str]]

_SPLIT = "split off as z = Kx + c"
_TERMS: Roles = {
    Fate.QUADRATIC: ("f", "matrix kept whole"),
    Fate.SMOOTH_ON_X | Fate.ROUGH_ON_X: ("f", "prox"),
    Fate.SPLIT: ("f", f"prox, {_SPLIT}"),
}
_COMPOSITE_TERMS: Roles = {
    Fate.QUADRATIC | Fate.SMOOTH_SPLIT: ("f", "gradient"),
    Fate.SMOOTH_ON_X | Fate.ROUGH_ON_X: ("f~", "prox"),
}
#: A model that does not fit the composite form is split as for the linear one, and then it does.
_REPAIRED_TERMS: Roles = {fate: ("f~", how) for fate, (_, how) in _TERMS.items()} | {Fate.QUADRATIC: ("f", "gradient")}
_IN_EITHER_FORM: Roles = {
    Fate.EQUATION: ("Ax = b", "equations"),
    Fate.BOUND: ("X", "bounds"),
    Fate.SET_ON_X | Fate.SMOOTH_ON_X | Fate.ROUGH_ON_X: ("X", "projection"),
}
_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Fate.INEQUALITY: ("Ax = b", "with a slack in X"),
    Fate.SPLIT: ("X", f"projection, {_SPLIT}"),
}
_COMPOSITE_CONSTRAINTS: Roles = _IN_EITHER_FORM | {
    Fate.INEQUALITY | Fate.SMOOTH_SPLIT | Fate.SET_SPLIT: ("g", "gradient"),
    Fate.ROUGH_SPLIT: ("g~", "prox"),
}
_REMARKS = {Fate.CONED: "rewritten as cones", Fate.LIFTED: "a new variable bounds its argument", Fate.CLASH: "clashes"}


def role_of(piece: Piece, form: str, split: bool) -> tuple[tuple[str, ...], str]:
    """The piece's roles, and how it is handled. `split` is False for a model that fits the composite form."""
    if piece.in_objective:
        table = _TERMS if form == "linear" else _REPAIRED_TERMS if split else _COMPOSITE_TERMS
    else:
        table = _CONSTRAINTS if split else _COMPOSITE_CONSTRAINTS
    found = sorted((role for fate, role in table.items() if fate & piece.fate), key=lambda role: ORDER.index(role[0]))
    remarks = [remark for fate, remark in _REMARKS.items() if fate & piece.fate and (split or fate != Fate.CLASH)]
    if not found:
        found = [("f", "linear") if piece.in_objective else ("X", "restricts no variable")]
    ways = [] if piece.fate & Fate.CONED else [" + ".join(dict.fromkeys(how for _, how in found))]
    return tuple(dict.fromkeys(role for role, _ in found)), "; ".join(ways + remarks)
