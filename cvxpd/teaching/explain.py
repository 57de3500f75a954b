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
from cvxpd.canon.reading.variables import present_values
from cvxpd.engine.methods.base import Method
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.planning.planner import plan
from cvxpd.engine.workspace import Workspace
from cvxpd.network.graph import Graph
from cvxpd.network.solver.planner import plan_network
from cvxpd.runtime.holds import keeping_error_state
from cvxpd.runtime.threads import one_thread
from cvxpd.teaching.page import Grid, Page
from cvxpd.teaching.rewriting import Rewritten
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
    #: The family of `method`.
    algorithm: str
    #: False if terms clash on the same variables, and had to be split.
    separable: bool
    #: Whether the sets on the variables bound them all.
    compact: bool
    _page: tuple[Grid, ...]
    #: The method that a solve would start with.
    method: str | None = None

    def _grids(self) -> Sequence[Grid]:
        return self._page


def explain(problem: cp.Problem, *, gp: bool = False, **options: Any) -> Explanation:
    """The form that the problem is brought into, the role of each term, and the method that would run it.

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
    with keeping_error_state(), one_thread(), np.errstate(all="ignore"), as_solver_error():
        prepared = Prepared(problem, gp)
        consensus = Consensus.found_in(problem) if uses_graph(settings) and not gp else None
        network = consensus and GraphModel(consensus, settings)
        if consensus:
            prepared = consensus.rest
        compiled = prepared.compiled
        workspace = Workspace(compiled.form)
        traits = workspace.traits
        attempt = next(plan_network(network.traits, settings) if network else plan(traits, settings))
        values = present_values(problem) if options.get("warm_start", True) else {}
        method = attempt.method.leading(workspace, workspace.point_near(prepared.start(values)))
        rewritten = Rewritten(traits) if attempt.rewritten else None
        usages = Usages(compiled, rewritten)

    reduced = compiled.problem is not prepared.problem  # By CVXPY, to a real or a convex problem.
    pieces = _as_written(problem, list(usages.pieces()), gp) if reduced else list(usages.pieces())
    if consensus:
        pieces.append(Piece(consensus.constraint, False, Usage.CONSENSUS))
    split = method.splits(traits)
    clashing = [piece for piece in pieces if split and piece.usage & Usage.CLASH]
    form, family = compiled.form, method.algorithm.name
    summary = [
        ("method", _choice(method, attempt)),
        ("source", method.citation),
        ("guarantee", method.guarantee(traits)),
        *([("algorithm", _family(method))] if family != method.name else []),
        ("form", f"{method.form}: {STATEMENTS[method.form]}"),
        ("size", f"{form.n:,} entries in x, and {form.m:,} in the affine rows Kx + c"),
        *_rewritings(problem, gp, reduced, rewritten),
        ("separable", _separability(clashing, [] if reduced else usages.contested_variables())),
        ("compact", "yes: X bounds every variable" if form.compact else "no: X leaves some variable unbounded"),
        *([("network", _network(network.graph))] if network else []),
    ]
    page = (
        Grid(summary),
        Grid(list(_role_rows(pieces, method, split)), ("role", "term or constraint", "how"), code=[1]),
        Grid([("hint", hint) for hint in _hints(pieces, [] if reduced else compiled.model.coned)]),
    )
    return Explanation(method.form, family, not clashing, form.compact, page, method.name)


def _as_written(problem: cp.Problem, pieces: list[Piece], gp: bool) -> list[Piece]:
    """CVXPY's reductions keep the ids of constraints, but nothing by which to tell the objective's terms apart."""
    objective = problem.objective.expr
    usage = reduce(or_, (piece.usage for piece in pieces if piece.in_objective), Usage(0))
    if gp and not usage and not objective.is_log_log_affine():  # CVXPY has lifted a maximum by itself.
        usage = Usage.EPIGRAPH_ROWS
    written = {subject.id: subject for subject in (*problem.constraints, *problem.variables())}
    constraints = (
        replace(piece, subject=written.get(piece.subject.id, piece.subject))
        for piece in pieces
        if not piece.in_objective and (piece.subject.id in written or piece.usage & Usage.CLASH)
    )
    return [Piece(objective, True, usage), *constraints]


def _rewritings(problem: cp.Problem, gp: bool, reduced: bool, rewritten: Rewritten | None) -> Iterator[tuple[str, str]]:
    steps = []
    if reduced:
        steps.append("x holds the logarithms of the variables" if gp else "x holds real and imaginary parts")
    if isinstance(problem.objective, cp.Maximize):
        steps.append("the objective is maximised by minimising its negative")
    if rewritten:
        steps += rewritten.summary()
    if steps:
        yield "rewritten", "; ".join(steps)


def _separability(clashing: list[Piece], variables: list[cp.Variable]) -> str:
    if not clashing:
        return "yes: no non-smooth terms or sets clash on the same variables"
    firsts = {(piece.functions, piece.usage): piece for piece in reversed(clashing)}.values()
    named = clashing if len(clashing) <= NAMED else sorted(firsts, key=clashing.index)[:NAMED]
    who = listed([_name(piece) for piece in named], len(clashing))
    where = f" on {listed([spell(variable) for variable in variables[:NAMED]], len(variables))}" if variables else ""
    clash = (
        f"{who} clash{where}"
        if len(clashing) > 1
        else f"{who} has no cheap prox, given what else acts{where or ' there'}"
    )
    return f"no: {clash}. Splitting repairs that, at the price of more variables and equations."


def _network(graph: Graph) -> str:
    return f"{graph.size:,} agents and {graph.tails.size:,} edges: consensus is kept by exchanges between neighbours"


def _choice(method: Method, attempt: Attempt) -> str:
    sentences = [f"{method.name} {attempt.method.manner}, because {attempt.reason}."]
    if method is not attempt.method:
        sentences.append("Each set gets the method that suits its size.")
    if attempt.budget < np.inf:
        sentences.append("If it stalls, another method or metric takes over, perhaps on another form.")
    return " ".join(sentences)


def _family(method: Method) -> str:
    family = f"{method.algorithm.name} is the family that it belongs to."
    return f"{family} With no constraints there are no queues." if method.form == "composite" else family


def _role_rows(pieces: list[Piece], method: Method, split: bool) -> Iterator[tuple[str, str, str]]:
    """A row for each piece, or in a large model for the first few of each kind."""
    kinds: dict[tuple, list[Piece]] = {}
    for piece in pieces:
        kinds.setdefault((piece.in_objective, piece.usage, piece.functions), []).append(piece)
    groups = [(*role_of(alike[0], method, split), alike) for alike in kinds.values()]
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
