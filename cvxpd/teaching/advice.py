"""What theory promises for a model, and which rewrites would make it faster."""

from collections.abc import Iterator, Sequence

from cvxpy import Expression

from cvxpd.engine.settings import Algorithm, Homotopy
from cvxpd.teaching.fates import Piece
from cvxpd.teaching.spelling import atom_name, listed

THEOREMS = {
    "homotopy": "Wei, Yu, Ling and Neely, Theorem 3.2: error eps after O(eps^(-2/(2+beta)) log(1/eps)) iterations, "
    "with their mu and T, if A'lambda is unique at the optimum and the dual has an error bound of exponent beta.",
    "virtual_queue": "Yu and Neely: the average of t iterates has error and violation O(1/t), if multipliers exist and "
    "the gradients and constraints are Lipschitz.",
    "primal_dual": "Seidman, Fazlyab, Pappas and Preciado, Theorem 1: the average of t iterates has a gap of O(1/t), "
    "if multipliers exist.",
}
#: For atoms that fall back to cones, what often says the same and does not.
INSTEAD = {
    "geo_mean": "To maximise geo_mean(x) alone, maximise sum(log(x)): the maximiser is the same.",
    "pnorm": "To maximise pnorm(x, p) alone for 0 < p < 1, maximise sum(power(x, p)): the maximiser is the same.",
}
MANY_PIECES = 200


def guarantee(algorithm: Algorithm, compact: bool) -> str:
    if isinstance(algorithm, Homotopy) and not compact:
        return "None: the homotopy paper's bounds need a compact X. The stopping test checks the answer all the same."
    theorem = THEOREMS[algorithm.name]
    if not algorithm.adaptive:
        return theorem
    published = f"cvxpd.{type(algorithm).__name__}(adaptive=False)"
    return f"{theorem} That is proved for {published}. This run adapts its steps, and relies on the stopping test."


def hints(pieces: Sequence[Piece], coned: Sequence[Expression]) -> Iterator[str]:
    if len(pieces) > MANY_PIECES:
        yield (
            f"The model has {len(pieces):,} separate terms and constraints. Written on whole arrays, with axis= in "
            "place of Python loops, it would be built and compiled much faster."
        )
    if names := sorted({atom_name(atom) for atom in coned}):
        fallback = f"{listed(names[:4], len(names))} fell back to cones, which add variables and slow the solve."
        yield " ".join([fallback, *(INSTEAD[name] for name in names if name in INSTEAD)])
