"""What a solve would make of a problem, told without solving it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import ParameterError

from cvxpd.backend.answers import as_solver_error
from cvxpd.backend.network.graph_model import Consensus, GraphModel, uses_graph
from cvxpd.backend.options import parse
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.planning.planner import plan
from cvxpd.engine.traits import Traits
from cvxpd.network.graph import Graph
from cvxpd.network.solver.planner import plan_network
from cvxpd.teaching.page import Grid, Page
from cvxpd.teaching.roles import ORDER, STATEMENTS, role_of
from cvxpd.teaching.spelling import atom_name, listed, spell, spell_attributes
from cvxpd.teaching.usage import Piece, Usage, Usages

#: Of a long list, this many entries are named. A model with no more than FEW_PIECES is shown whole.
NAMED, FEW_PIECES = 3, 16
#: For atoms that fall back to cones, what often says the same and does not.
INSTEAD = {
    "geo_mean": "To maximise geo_mean(x) alone, maximise sum(log(x)): the maximiser is the same.",
    "pnorm": "To maximise pnorm(x, p) alone for 0 < p < 1, maximise sum(power(x, p)): the maximiser is the same.",
}
MANY_PIECES = 200


@dataclass(frozen=True, repr=False)
class Explanation(Page):
    #: "linear" or "composite".
    form: str
    #: The algorithm that a solve would start with.
    algorithm: str
    #: False if terms clash on the same variables, and had to be split.
    separable: bool
    #: Whether the sets on the variables bound them all.
    compact: bool
    _page: tuple[Grid, ...]

    def _grids(self) -> Sequence[Grid]:
        return self._page


def explain(problem: cp.Problem, *, gp: bool = False, **options: Any) -> Explanation:
    """The form that the problem is brought into, the role of each term, and the algorithm that would run it.

    It takes the options of `solve`, and raises the errors that `solve` would raise before its first iteration.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"explain takes a cvxpy.Problem, not {type(problem).__name__}.")
    if options.pop("qcp", False) and not problem.is_dcp():
        raise ValueError("A quasiconvex problem is solved as many convex ones. Explain one of those, at a fixed level.")
    settings = parse({name: value for name, value in options.items() if name not in ("verbose", "warm_start")}).settings
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ParameterError(f"The form depends on the data. Give the Parameter {parameter.name()} a value.")
    with np.errstate(all="ignore"), as_solver_error():
        compiled = Prepared(problem, gp).compiled
        traits = Traits(compiled.form)
        consensus = Consensus.found_in(problem) if uses_graph(settings) and not gp else None
        model = consensus and GraphModel(consensus, settings)
        attempt = next(plan_network(model.traits, settings) if model else plan(traits, settings))
        usages = Usages(compiled)

    rewritten = compiled.problem is not problem
    pieces = _as_written(problem, list(usages.pieces())) if rewritten else list(usages.pieces())
    split = attempt.method.splits(traits)
    clashing = [piece for piece in pieces if split and piece.usage & Usage.CLASH]
    compact, form = compiled.form.compact, compiled.form
    summary = [
        ("form", f"{attempt.method.form}: {STATEMENTS[attempt.method.form]}"),
        ("size", f"{form.n:,} entries in x, and {form.m:,} in the affine rows Kx + c"),
        *_rewritings(problem, gp, rewritten),
        ("separable", _separability(clashing, [] if rewritten else usages.contested_variables())),
        ("compact", "yes: X bounds every variable" if compact else "no: X leaves some variable unbounded"),
        *([("network", _network(model.graph))] if model else []),
        ("algorithm", _choice(attempt)),
        ("guarantee", attempt.method.guarantee(traits)),
    ]
    page = (
        Grid(summary),
        Grid(list(_role_rows(pieces, attempt.method.form, split)), ("role", "term or constraint", "how"), code=[1]),
        Grid([("hint", hint) for hint in _hints(pieces, [] if rewritten else compiled.model.coned)]),
    )
    return Explanation(attempt.method.form, attempt.method.algorithm.name, not clashing, compact, page)


def _as_written(problem: cp.Problem, pieces: list[Piece]) -> list[Piece]:
    """CVXPY's reductions keep the ids of constraints, but nothing by which to tell the objective's terms apart."""
    usage = reduce(or_, (piece.usage for piece in pieces if piece.in_objective), Usage(0))
    written = {own.id: own for own in (*problem.constraints, *problem.variables())}
    others = (
        replace(own, subject=written.get(own.subject.id, own.subject))
        for own in pieces
        if not own.in_objective and (own.subject.id in written or own.usage & Usage.CLASH)
    )
    return [Piece(problem.objective.expr, True, usage), *others]


def _rewritings(problem: cp.Problem, gp: bool, rewritten: bool) -> Iterator[tuple[str, str]]:
    steps = ["x holds the logarithms of the variables" if gp else "x holds real and imaginary parts"] * rewritten
    if isinstance(problem.objective, cp.Maximize):
        steps.append("the objective is maximised by minimising its negative")
    if steps:
        yield "rewritten", ", and ".join(steps)


def _separability(clashing: list[Piece], variables: list[cp.Variable]) -> str:
    if not clashing:
        return "yes: no non-smooth terms or sets clash on the same variables"
    firsts = {(piece.functions, piece.usage): piece for piece in reversed(clashing)}.values()
    named = clashing if len(clashing) <= NAMED else sorted(firsts, key=clashing.index)[:NAMED]
    who = listed([_name(piece) for piece in named], len(clashing))
    where = f" on {listed([spell(own) for own in variables[:NAMED]], len(variables))}" if variables else ""
    clash = (
        f"{who} clash{where}"
        if len(clashing) > 1
        else f"{who} has no cheap prox, given what else acts{where or ' there'}"
    )
    return f"no: {clash}. Splitting repairs that, at the price of more variables and equations."


def _network(graph: Graph) -> str:
    return f"{graph.size:,} agents and {graph.tails.size:,} edges: consensus is kept by exchanges between neighbours"


def _choice(attempt: Attempt) -> str:
    handover = " If it stalls, another method or metric takes over." if attempt.budget < np.inf else ""
    return f"{attempt.method.name} {attempt.method.manner}, because {attempt.reason}.{handover}"


def _role_rows(pieces: list[Piece], form: str, split: bool) -> Iterator[tuple[str, str, str]]:
    """A row for each piece, or in a large model for the first few of each kind."""
    kinds: dict[tuple, list[Piece]] = {}
    for piece in pieces:
        kinds.setdefault((piece.in_objective, piece.usage, piece.functions), []).append(piece)
    groups = [(*role_of(alike[0], form, split), alike) for alike in kinds.values()]
    groups.sort(key=lambda group: ORDER.index(group[0][0]))
    shown = FEW_PIECES if len(pieces) <= FEW_PIECES else NAMED if len(groups) <= FEW_PIECES // NAMED else 1
    for roles, how, alike in groups[:FEW_PIECES]:
        role = (", " if {"Ax = b", "X"} & set(roles) else " + ").join(roles)
        named = alike if len(alike) <= shown + 1 else alike[:shown]
        yield from ((role, _name(piece), how) for piece in named)
        if len(named) < len(alike):
            yield role, f"... and {len(alike) - shown:,} more of this kind", how
    if rest := sum(len(alike) for *_, alike in groups[FEW_PIECES:]):
        yield "", f"... and {rest:,} of other kinds", ""


def _name(piece: Piece) -> str:
    is_attribute = isinstance(piece.subject, cp.Variable) and not piece.in_objective
    return spell_attributes(piece.subject) if is_attribute else spell(piece.subject)


def _hints(pieces: Sequence[Piece], coned: Sequence[cp.Expression]) -> Iterator[str]:
    if len(pieces) > MANY_PIECES:
        yield (
            f"The model has {len(pieces):,} separate terms and constraints. Written on whole arrays, with axis= in "
            "place of Python loops, it would be built and compiled much faster."
        )
    if names := sorted({atom_name(atom) for atom in coned}):
        fallback = f"{listed(names[:4], len(names))} fell back to cones, which add variables and slow the solve."
        yield " ".join([fallback, *(INSTEAD[name] for name in names if name in INSTEAD)])
