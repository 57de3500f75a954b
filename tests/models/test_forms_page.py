"""The manual's table of atoms follows the code's table of rules."""

from pathlib import Path

from cvxpd.canon.reading.atom_rules import ATOM_RULES

#: By the name of CVXPY's class: the name that users type, the functions built on it, and where the rule declines.
NOTES = {
    "norm1": ("norm1", "norm(x, 1); tv(vector)", ""),
    "Pnorm": ("pnorm", "norm2; norm(X, 'fro'); mixed_norm; tv(matrix); std", "p below 1"),
    "Power": ("power", "square; sqrt; inv_pos", ""),
    "quad_over_lin": ("quad_over_lin", "sum_squares; var", "a divisor that is not a positive constant"),
    "QuadForm": ("quad_form", "", ""),
    "max": ("max", "", "an infinite argument"),
    "min": ("min", "", "an infinite argument"),
    "maximum": ("maximum", "pos; scalene", "an infinite argument"),
    "minimum": ("minimum", "neg", "an infinite argument"),
    "normNuc": ("normNuc", "norm(X, 'nuc')", "a batch of matrices"),
}


def table():
    rows = []
    for kind in (kind for kind in ATOM_RULES if not kind.__name__.endswith("Approx")):
        name, others, exception = NOTES.get(kind.__name__, (kind.__name__, "", ""))
        spellings = ", ".join(f"`{other}`" for other in others.split("; ") if other)
        rows.append(f"| `{name}` | {spellings} | {exception} |")
    return "\n".join(rows)


def test_page_lists_exactly_the_atoms_with_a_rule():
    page = (Path(__file__).parents[2] / "docs/forms.md").read_text(encoding="utf-8")
    assert f"| --- | --- | --- |\n{table()}\n\n" in page
