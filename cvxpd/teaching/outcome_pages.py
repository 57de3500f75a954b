"""The pages for a model that is unbounded, that ended at a limit, or that has a solution after all."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import POINTER
from cvxpd.backend.diagnosis.entries import dense, violations_of
from cvxpd.backend.diagnosis.runaway import Runaway
from cvxpd.backend.diagnosis.shortfall import Peak, peaks, uneven_data
from cvxpd.backend.queries import Values
from cvxpd.engine.report import Report
from cvxpd.linalg.arrays import Array
from cvxpd.teaching.page import Grid, with_rest
from cvxpd.teaching.spelling import counted, numbers_of, spell, spell_entries, spell_place

#: The most rows of a table.
ROWS = 5
#: A step of size one that breaks a constraint by more than this is flagged.
ROUGH = 1e-4
#: A variable that has grown this large may be running away.
HUGE = 1e6


def optimal_page(report: Report) -> list[Grid]:
    return [Grid([("status", f"optimal: the model has a solution, with the value {report.value:.7g}")])]


def runaway_page(runaway: Runaway) -> list[Grid]:
    objective, gp = runaway.problem.objective, runaway.trials.gp
    way = "rises without end" if isinstance(objective, cp.Maximize) else "falls to zero" if gp else "falls without end"
    summary = [("status", f"unbounded: the objective {way} while all the constraints hold")]
    if not runaway.ray:
        pole = "No straight line was found along which it does. Look for a denominator that can reach zero."
        return [Grid([*summary, ("direction", pole)])]
    step = "multiply each variable by exp(step)" if gp else "add this step to the variables"
    summary.append(("direction", f"From a feasible point, you can {step} again and again."))
    moving = [peak.owner for peak in peaks(runaway.ray.items())]
    parts = ((spell(variable), runaway.ray[variable]) for variable in moving[:ROWS])
    moves = [(name, _heading(part), spell_entries(part, "{:+.4g}".format)) for name, part in parts]
    gains = [(spell(term), *_gain(gain)) for term, gain in runaway.gains[:ROWS]]
    notes = [("remedy", "Look for a missing bound or constraint on these variables, or a wrong sign in these terms.")]
    if runaway.violation > ROUGH and not gp:
        notes.append(("note", f"The step is approximate: each breaks a constraint by up to {runaway.violation:.1e}."))
    header = ("term that gains", "gain for each step")[: len(gains[0])]
    return [
        Grid(summary),
        Grid(with_rest(moves, len(moving)), ("variable", "runs away", "step"), code=[0]),
        Grid(with_rest(gains, len(runaway.gains)), header, code=[0]),
        Grid(notes),
    ]


def _gain(gain: float | None) -> list[str]:
    return [] if gain is None else [f"{gain:.4g}" if gain else "ever less"]


def _heading(part: Array) -> str:
    if np.iscomplexobj(part):
        return "in size"
    return " and ".join(["up"] * bool(part.max() > 0) + ["down"] * bool(part.min() < 0))


def limit_page(problem: cp.Problem, report: Report, dual_residuals: Values) -> list[Grid]:
    """The variables must hold the point at which the solve ended."""
    numbers = numbers_of(problem)
    constraints, variables = (
        {id(constraint): constraint for constraint in problem.constraints}.values(),
        problem.variables(),
    )
    broken = peaks((constraint, violations_of(constraint)) for constraint in constraints)[:ROWS]
    unsettled = peaks(
        (variable, dual_residuals[variable.id]) for variable in variables if variable.id in dual_residuals
    )[:ROWS]
    spans = [
        (
            numbers.get(id(span.owner), "objective"),
            spell(span.owner if id(span.owner) in numbers else span.owner.expr),
            f"{span.least:.1e}" + f" to {span.most:.1e}" * (span.most > span.least),
        )
        for span in uneven_data(problem)[:ROWS]
    ]
    reason = report.message.removesuffix(POINTER).rpartition("The solve stopped because ")[2]
    residuals = f"primal {report.primal_residual:.1e}, dual {report.dual_residual:.1e}, gap {report.gap:.1e}"
    summary = [
        ("status", f"user_limit: undecided after {counted(report.num_iters, 'iteration')}, because {reason}"),
        ("residuals", residuals),
    ]
    violations = [(numbers[id(peak.owner)], spell(peak.owner), _size(peak)) for peak in broken]
    stationarity = [(spell(peak.owner), _size(peak)) for peak in unsettled]
    sizes = peaks((variable, dense(variable.value)) for variable in variables if variable.value is not None)
    return [
        Grid(summary),
        Grid(violations, ("number", "constraint furthest from holding", "broken by"), code=[1]),
        Grid(stationarity, ("variable furthest from optimal", "dual residual"), code=[0]),
        Grid(spans, ("number", "data of very uneven scale", "size of the data"), code=[1]),
        Grid([("hint", hint) for hint in _hints(bool(spans), sizes)]),
    ]


def _size(peak: Peak) -> str:
    return f"{peak.size:.1e}" + f" at {spell_place(peak.place)}" * bool(peak.place)


def _hints(uneven: bool, sizes: list[Peak]) -> Iterator[str]:
    if uneven:
        yield "Choose units that bring the data nearer to one."
    if sizes and sizes[0].size > HUGE:
        yield (
            f"{spell(sizes[0].owner)} has reached {_size(sizes[0])}. If that is not meant, the objective may go on "
            "improving ever more slowly, as log(x) does. Bound the variable."
        )
    yield "Allow more with max_iter or time_limit, or ask for fewer digits with eps."
