"""`method` and the roles in `explain`, against a spy that sees only the recurrences and what they are given."""

import re
import sys
from dataclasses import dataclass

import cvxpy as cp
import pytest
from small_benchmarks import AGENT_COSTS, MODELS, keywords, star_of_agents
from test_cliques import banded

import cvxpd
from benchmarks import structured
from cvxpd.algorithms import accelerated_queue, homotopy, primal_dual, quasi_newton, virtual_queue
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.methods import admm
from cvxpd.engine.methods.admm_iteration import ADMMIteration
from cvxpd.engine.metrics import objective  # noqa: F401  It checks the types in quasi_newton, before any spy.
from cvxpd.engine.metrics.gradient import ActiveSetQP
from cvxpd.forms import LinearForm
from cvxpd.functions.block import Block
from cvxpd.functions.cones import PSDCone
from cvxpd.network.solver import descent, workspace
from cvxpd.teaching.explain import _name
from cvxpd.teaching.usage import Piece, Usage, summands

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:geo_mean is being approximated")


@dataclass
class Sighting:
    """One iteration of a recurrence: its name, the form that it was given, and what it differentiates there."""

    method: str
    form: LinearForm
    differentiated: tuple = ()


def smooth_parts(form):
    return (*form.h.blocks, *[form.P] * (form.P is not None), *[form.h] * form.h.curved)


def of_primal_dual(metric, *_):
    return Sighting("pdhg", metric.form, (metric.form.P,) * (metric.lipschitz > 0))


def of_smoothing_stage(metric, centre, dual, mu):
    return Sighting("homotopy" if mu > 1e-12 else "dual_ascent", metric.form)


def of_quasi_newton(oracle, *_):
    smooth = oracle.form.smooth
    return Sighting("lbfgs", oracle.form.linear, smooth_parts(smooth) + smooth.f.blocks)


def of_accelerated_queue(problem, x, Q, *_, **__):
    name = "virtual_queue" if Q.size else "active_set" if isinstance(problem, ActiveSetQP) else "fista"
    return Sighting(name, problem.form.linear, smooth_parts(problem.form.linear))


def of_virtual_queue(problem, x, *_):
    name = "virtual_queue" if problem.constraints(x).size else "proximal_gradient"
    return Sighting(name, problem.form.linear, smooth_parts(problem.form.linear))


RECURRENCES = {
    primal_dual.primal_dual: of_primal_dual,
    homotopy.smoothing_stage: of_smoothing_stage,
    quasi_newton.QuasiNewton: of_quasi_newton,
    accelerated_queue.AcceleratedQueue: of_accelerated_queue,
    virtual_queue.virtual_queue: of_virtual_queue,
}


@pytest.fixture
def seen(monkeypatch):
    """A Sighting for each iterate that any recurrence yields."""
    sightings = []

    def spy_on(recurrence):
        def spied(*arguments, **named):
            sighting = RECURRENCES[recurrence](*arguments, **named)
            for state in recurrence(*arguments, **named):
                sightings.append(sighting)
                yield state

        return spied

    class SpiedADMM:
        def __init__(self, *arguments, **named):
            self.compiled = ADMMIteration(*arguments, **named)

        def run(self, *limits):
            step = self.compiled.run(*limits)
            sightings.extend([Sighting("admm", self.compiled.kkt.form)] * step.iterations)
            return step._replace(run_on=self.run)

    monkeypatch.setattr(admm, "ADMMIteration", SpiedADMM)
    for module in [module for name, module in sys.modules.items() if name.startswith("cvxpd.")]:
        for recurrence in RECURRENCES:
            if vars(module).get(recurrence.__name__) is recurrence:
                monkeypatch.setattr(module, recurrence.__name__, spy_on(recurrence))
    return sightings


def solve_in_sight(problem, seen, max_iter=300, **options):
    """Checks every name that the solve gives, and returns the explanation."""
    explanation, named = cvxpd.explain(problem, **options), []
    problem.solve(
        solver="PDHOMOTOPY",
        max_iter=max_iter,
        callback=lambda progress: named.append((progress.method, seen[-1].method)),
        **options,
    )
    report, ran = problem.solver_stats.extra_stats, [sighting.method for sighting in seen]
    assert [claim for claim, _ in named] == [truth for _, truth in named] == ran
    assert (explanation.method, report.method) == (ran[0], ran[-1])
    assert report.message.startswith(ran[0]) and all(name in report.message for name in set(ran))
    assert re.search(r"^method +(\w+)", str(report), re.MULTILINE)[1] == ran[-1]
    return explanation


def names(blocks):
    return {block.function.name for block in blocks}


def count_matrices(form):
    return sum(block.weight.size for block in form.joint.blocks if isinstance(block.function, PSDCone))


def check_roles(explanation, problem, first, gp=False):
    """The first method's form is compared with the compiler's, and with what the page says of each piece."""
    written, rows = Prepared(problem, gp).compiled.form, explanation._page[1].rows
    hows = " | ".join(how for *_, how in rows)
    coned = "rewritten as cones" in hows or "a new variable" in hows  # Those add functions that have no row here.

    lost = names(written.joint.blocks) - names(first.form.joint.blocks)
    if "working sets" not in str(explanation) and not coned:
        assert ("lifted to" in hows) == bool(lost)
    assert ("cliques" in hows) == (count_matrices(first.form) > count_matrices(written))
    if size := re.search(r"gives ([\d,]+) entries in x and ([\d,]+) rows", " ".join(str(explanation).split())):
        assert [int(number.replace(",", "")) for number in size.groups()] == [first.form.n, first.form.m]
    elif first.method != "virtual_queue" and "working sets" not in str(explanation):
        assert (first.form.n, first.form.m) == (written.n, written.m)

    assert ("gradient" in hows) == bool(first.differentiated)
    assert ("KKT" in hows) == (first.form.P is not None and not first.differentiated)
    by_gradient = names(part for part in first.differentiated if isinstance(part, Block))
    proxed = names(block for block in first.form.joint.blocks if not block.function.is_set) - by_gradient
    squares = first.method != "lbfgs" and (first.form.f if first.differentiated else first.form.joint).curved
    if not coned and first.method != "virtual_queue":
        assert ("prox" in hows) == bool(proxed or squares)

    terms = summands(problem.objective.expr)
    affine = {_name(Piece(term, True, Usage(0))) for term in terms if term.is_affine()}
    assert gp or {term for _, term, how in rows if how == "linear" and "more of this" not in term} <= affine


@pytest.mark.parametrize("name", MODELS)
def test_every_benchmark_model(name, seen):
    problem = MODELS[name]()
    check_roles(solve_in_sight(problem, seen, **keywords(name)), problem, seen[0], **keywords(name))


def test_a_matrix_in_cliques(seen):
    shift = cp.Variable(160)
    problem = cp.Problem(cp.Minimize(cp.sum(shift)), [cp.diag(shift) >> banded()])
    check_roles(solve_in_sight(problem, seen, max_iter=3), problem, seen[0])
    assert count_matrices(seen[0].form) > 1


ALGORITHMS = [
    family(adaptive=adaptive)
    for family in (cvxpd.Homotopy, cvxpd.PrimalDual, cvxpd.VirtualQueue)
    for adaptive in (True, False)
]
FORCED = ["lasso", "group_lasso", "sparse_logistic", "image_denoising", "norm_constrained_portfolio", "basis_pursuit"]


def test_every_algorithm_in_every_metric(seen):
    ran = set()
    for name in FORCED:
        for algorithm in ALGORITHMS:
            for metric in ("auto", "scalar", "diagonal", "chebyshev", "exact"):
                problem, options = structured.build(name, 0, 0.03), {"algorithm": algorithm, "metric": metric}
                seen.clear()
                try:
                    explanation = solve_in_sight(problem, seen, max_iter=4, **options)
                except cp.SolverError:
                    assert not seen  # It was refused.
                    continue
                assert explanation.algorithm == problem.solver_stats.extra_stats.algorithm == algorithm.name
                check_roles(explanation, problem, seen[0])
                ran.add(seen[0].method)
    descents = {"lbfgs", "active_set", "fista", "proximal_gradient"}
    assert ran == {"admm", "pdhg", "homotopy", "dual_ascent", "virtual_queue"} | descents


def test_working_sets_name_each_round(seen, capsys):
    problem = MODELS["screened.growing"]()
    solve_in_sight(problem, seen, verbose=True)
    assert (seen[0].method, seen[-1].method) == ("active_set", "lbfgs")
    assert re.search(r"^active_set .* on working sets.*^lbfgs takes over", capsys.readouterr().out, re.DOTALL | re.M)


def test_a_handover(seen):
    solve_in_sight(MODELS["field.spectrum_deconvolution"](), seen)
    assert (seen[0].method, seen[-1].method) == ("lbfgs", "admm")


def test_a_solve_that_takes_no_step_names_the_method_that_would_have():
    problem = MODELS["screened.lasso"]()
    problem.solve(solver="PDHOMOTOPY", time_limit=1e-9)
    assert (problem.solver_stats.num_iters, problem.solver_stats.extra_stats.method) == (0, "active_set")


def test_a_bisection(seen):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 2) / cp.sum(x)), [x <= 1, cp.sum(x) >= 0.1])
    problem.solve(solver="PDHOMOTOPY", qcp=True, history=True)
    report, ran = problem.solver_stats.extra_stats, {sighting.method for sighting in seen}
    assert {progress.method for progress in report.history} == ran == {report.method}
    assert report.message.startswith(report.method)


@pytest.mark.parametrize("algorithm", ["auto", *ALGORITHMS[:4]], ids=str)
@pytest.mark.parametrize("cost", AGENT_COSTS)
def test_networks(cost, algorithm, seen):
    report = cvxpd.solve_network(*star_of_agents(AGENT_COSTS[cost]), algorithm=algorithm, history=True, max_iter=20)
    assert [progress.method for progress in report.history] == [sighting.method for sighting in seen]
    assert report.method == seen[-1].method


def test_quasi_newton_steps_on_a_network(seen, monkeypatch):
    inversions, invert = [], descent._inverse
    monkeypatch.setattr(descent, "_inverse", lambda H: inversions.append(H) or invert(H))
    monkeypatch.setattr(workspace, "ENTRY_COST", 1e9)
    report = cvxpd.solve_network(*star_of_agents(AGENT_COSTS["logistic"]))
    assert (report.method, len(inversions), seen) == ("bfgs", 1, [])
