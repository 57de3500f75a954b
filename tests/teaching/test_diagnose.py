"""What a diagnosis says, what it leaves alone, and how it copes with limits and bad input."""

import re

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, ParameterError
from test_compare import raising, state

import cvxpd
from cvxpd.backend.queries import Queries

x, y, v, M = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(10, name="v"), cp.Variable((3, 4), name="M")
p, S = cp.Variable(10, name="p", nonneg=True), cp.Variable((4, 4), name="S", PSD=True)
b = cp.Variable(4, name="b", bounds=[0, np.array([1, 2, 3, np.inf])])
T, z = cp.Variable((4, 4), name="T", symmetric=True), cp.Variable(3, name="z", complex=True)
g, h = cp.Variable(name="g", pos=True), cp.Variable(3, name="h", pos=True)
empty, twice = cp.Variable(name="w", nonneg=True, bounds=[-2, -1]), x >= 1
NOTHING = cp.Minimize(0)


def diagnosed(constraints, objective=NOTHING, **options):
    found = cvxpd.diagnose(cp.Problem(objective, constraints), **options)
    return found, " ".join(str(found).split())


def ids(constraints):
    return [id(constraint) for constraint in constraints]


#: The constraints, the numbers of those that conflict, phrases of the page, and any further arguments.
CONFLICTS = {
    "scalars": ([x >= 3, y <= 4, x <= 1], [0, 2], ["x >= 3", "whole model feasible", "by 2, from"]),
    "entries": ([v >= 0, v <= 1 - 3 * np.isin(range(10), [3, 7])], [0, 1], ["[3] and [7]", "4 in all"]),
    "broadcast": ([np.arange(4) <= M, M[1, 3] <= 1], [0, 1], ["M >= <4> [1, 3]"]),
    "no bound": ([v <= np.r_[np.full(9, np.inf), 1], v >= 2], [0, 1], ["v >= 2 [9]"]),
    "equations": ([x + y == 1, v == 1, x == y, x == 2], [0, 2, 3], ["from 2 to 0.5"]),
    "constant": ([x >= 0, cp.Constant(1) <= 0], [1], ["1 <= 0", "from 0 to 1"]),
    "listed twice": ([twice, twice, x <= 0], [0, 2], ["whole model feasible"]),
    "parameter": ([x >= cp.Parameter(name="least", value=3), x <= 1], [0, 1], ["x >= least"]),
    "sign": ([p <= 4, p[2] + p[5] <= -1], [1], ["p is nonneg [2] and [5]"]),
    "sign that DCP needs": ([cp.square(p[0] + cp.abs(x)) <= 1, x >= 2], [0, 1], ["may take part"]),
    "bounds": ([b[0] + b[2] >= 6, b[1] >= 0], [0], ["upper bound of b [0] and [2]", "from 6 to 4"]),
    "PSD variable": ([S[1, 1] + S[2, 2] == -1], [0], ["S is PSD rows and columns [1] and [2]"]),
    "attributes alone": ([x >= empty], [], ["No constraint", "w is nonneg", "upper bound of w"]),
    "attributes in the objective": ([x >= 0], [], ["upper bound of w"], {"objective": cp.Minimize(empty)}),
    "domain": ([cp.sqrt(v) >= -1, x == 1, v[4] <= -1], [0, 2], ["only its domain", "sqrt(v) needs v >= 0 [4]"]),
    "objective's domain": ([x == 1, v[4] <= -1], [1], ["log(v) needs"], {"objective": cp.Maximize(cp.sum(cp.log(v)))}),
    "domains alone": ([x == 1], [], ["log(y - 1)"], {"objective": cp.Maximize(cp.log(y - 1) + cp.sqrt(-y))}),
    "domain not blamed": ([x <= -1, x >= 1], [0, 1], ["2 in all"], {"objective": cp.Maximize(cp.sqrt(x + 0.5))}),
    "indicator": (
        [y >= 0, x <= 0],
        [1],
        ["must be finite"],
        {"objective": cp.Minimize(cp.transforms.indicator([twice]))},
    ),
    "two domains": ([cp.log(x - 1) >= 0, cp.sqrt(-x) >= 0], [0, 1], ["no other constants would do"]),
    "ball": ([cp.sum_squares(v) <= 1, cp.sum(v) >= 10], [0, 1], ["from 1 to 2.5", "from 10 to 5"]),
    "second-order": ([cp.SOC(np.ones(4), M), M[0, 2] >= 2], [0, 1], ["M) [2]", "1 in all"]),
    "semidefinite": ([np.eye(4) << T, T[0, 1] == 3, cp.diag(T) <= 2], [0, 1, 2], ["rows and columns [0] and [1]"]),
    "identity": ([-T >> np.eye(4), T >> 0], [0, 1], ["add 1 times the identity"]),
    "exponential": ([cp.ExpCone(v[:3], np.ones(3), v[3:6]), v[1] >= 1, v[4] <= 1], [0, 1, 2], ["v[3:6]) [1]"]),
    "power": ([cp.PowCone3D(v[:3], v[3:6], v[6:9], 0.3), v[:6] <= 1, v[7] >= 2], [0, 1, 2], ["[1] and [4]"]),
    "complex": ([cp.abs(z) <= 1, cp.real(z[0]) >= 0, z[1] == 2j], [0, 2], ["abs(z) <= 1 [1]", "1 in all"]),
    "imaginary parts": ([cp.imag(z) >= 1, cp.imag(z[2]) <= 0], [0, 1], ["imag(z) >= 1 [2]"]),
    "geometric": (
        [g * h >= [1, 8, 1], g <= 2, h <= 2],
        [0, 1, 2],
        ["factor of 2"],
        {"gp": True, "objective": cp.Minimize(g)},
    ),
    "quasiconvex": ([x / g <= 0.5, x >= 1, y >= 0, g <= 1], [0, 1, 3], ["from 1 to 0.5"], {"qcp": True}),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict(name):
    constraints, numbers, phrases, *options = CONFLICTS[name]
    found, text = diagnosed(constraints, **options[0] if options else {})
    assert (found.status, found.direction) == ("infeasible", {})
    assert ids(found.constraints) == ids(constraints[number] for number in numbers)
    assert [phrase for phrase in phrases if phrase not in text] == [] and "may not be minimal" not in text


def test_attributes_that_take_no_part_are_not_named():
    assert "nonneg" not in diagnosed([p[0] - p[1] >= 1, p[1] - p[0] >= 1])[1]


def test_the_remedy_owns_up_to_other_conflicts():
    found, text = diagnosed([x >= 1, x <= 0, y >= 2, y <= 1])
    assert len(found.constraints) == 2 and "other conflicts" in text and "whole model feasible" not in text


def test_the_remedy_heeds_the_constraints_outside_the_conflict():
    """The conflict alone would be mended more cheaply by moving x, which the other bound holds back."""
    constraints = [10 * x >= 10, x <= 0, x <= 0.5]
    found, text = diagnosed(constraints)
    assert "whole model feasible" in text and f" {5.5 if found.constraints[1] is constraints[1] else 10} in all" in text
    assert "For this conflict alone" in text


#: The objective, the constraints, the signs of the ray, the terms that gain, and any options.
RAYS = {
    "terms": (cp.Maximize(3 * x - 2 * (v[1] + cp.abs(y)) - cp.square(y)), [v == x * 0], {x: 1}, "3 * x 3", {}),
    "bracket": (cp.Maximize(-2 * (x + cp.abs(y))), [x <= y], {x: -1}, "-2 * x 2", {}),
    "root": (cp.Maximize(x + cp.sqrt(x)), [], {x: 1}, "x 1 sqrt(x) ever less", {}),
    "uneven": (cp.Minimize(-y), [x == 1e7 * y], {x: 1, y: 1}, "-y 1e-07", {}),
    "lifted": (cp.Minimize(cp.pos(cp.abs(y) - 1) ** 2 + x), [x <= 5], {x: -1}, "x 1", {}),
    "semidefinite": (cp.Maximize(cp.trace(S)), [S[0, 0] == 1], {S: np.diag([0, 1, 1, 1])}, "trace(S) 3", {}),
    "complex": (cp.Minimize(cp.real(z[0])), [cp.imag(z) == 0], {z: [-1, 0, 0]}, "real(z[0]) 1", {}),
    "geometric": (cp.Minimize(g), [g * h <= 1], {g: -1}, "g", {"gp": True}),
    "quasiconvex": (cp.Minimize(cp.ceil(x)), [x <= 0], {x: -1}, "ceil(x)", {"qcp": True}),
}


@pytest.mark.parametrize("name", RAYS)
def test_a_ray(name):
    objective, constraints, signs, gains, options = RAYS[name]
    found, text = diagnosed(constraints, objective, **options)
    assert (found.status, found.constraints) == ("unbounded", []) and f"-- {gains} remedy" in text
    assert set(found.direction) == set(cp.Problem(objective, constraints).variables())
    for variable, part in found.direction.items():
        assert part.shape == variable.shape and np.all(np.sign(part) == signs.get(variable, 0))


def test_a_limit_names_residuals_and_uneven_data():
    constraints = [(1e8 * v[0] + x <= 3).set_label("huge"), (np.vander(range(1, 4), 10) % 7 @ v == 9).set_label("far")]
    found, text = diagnosed(constraints, cp.Minimize(cp.norm1(v) + x**2), max_iter=2)
    assert (found.status, found.constraints, found.direction) == ("user_limit", [], {})
    assert re.search(r"broken by .* far: .* dual residual .* v .* uneven .* huge: .* 1.0e\+08", text)


def test_random_data_is_not_uneven():
    rng, u = np.random.default_rng(0), cp.Variable(600)
    found, text = diagnosed([rng.normal(size=(500, 600)) @ u == 1], cp.Minimize(cp.norm1(u)), max_iter=1)
    assert found.status == "user_limit" and "uneven" not in text


def test_an_optimal_model(pursuit, capfd):
    found = cvxpd.diagnose(pursuit, solver="pdhomotopy", eps=1e-8)
    assert (found.status, found.constraints, found.direction) == ("optimal", [], {}) and "1.5" in str(found)
    assert capfd.readouterr() == ("", "")


def pairs():
    return [v[i] >= i + 1 for i in range(10)] + [v[i] <= 0 for i in range(10)]


def test_limits_hold_for_the_whole_diagnosis():
    seen = []
    found, text = diagnosed(pairs(), max_iter=70, callback=lambda progress: seen.append(progress.iteration))
    assert seen == list(range(1, 71)) and found.status == "infeasible" and len(found.constraints) > 2
    assert "may not be minimal, because the iteration limit" in text
    assert "may not be minimal, because the callback" in diagnosed(pairs(), callback=lambda at: at.iteration > 69)[1]
    assert diagnosed(pairs(), time_limit=1e-9)[0].status == "user_limit"


def test_an_undecided_solve_proves_nothing(monkeypatch):
    solve = Queries.solve

    def starved(queries, query, tighter, budget, **arguments):
        return solve(queries, query, tighter, 1 if queries.last else budget, **arguments)

    monkeypatch.setattr(Queries, "solve", starved)
    found, text = diagnosed([x >= 1, x <= 0, y >= 2, y <= 1])
    assert len(found.constraints) == 4 and "may not be minimal" in text and "No least change" in text


@pytest.mark.parametrize("error", [None, OSError, KeyboardInterrupt])
def test_nothing_changes(error):
    u, limit = cp.Variable(3, nonneg=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm1(u - 1)), [cp.sum(u) <= limit, u <= 2])
    problem.solve(solver="PDHOMOTOPY")
    limit.value, before = -1.0, state(problem)
    if error:
        with pytest.raises(error):
            cvxpd.diagnose(problem, callback=lambda at: at.iteration > 60 and raising(error())(at))
    else:
        assert cvxpd.diagnose(problem).status == "infeasible"
    assert ids(state(problem)) == ids(before)
    limit.value = 1.0
    problem.solve(solver="PDHOMOTOPY")
    assert problem.solver_stats.num_iters <= 2


def test_no_other_solver_runs(monkeypatch):
    solvers, solve = set(), cp.Problem.solve
    monkeypatch.setattr(
        cp.Problem, "solve", lambda problem, **named: solvers.add(named.get("solver")) or solve(problem, **named)
    )
    support = cp.suppfunc(v, [cp.norm(v) <= 1])(p)
    constraints = [cp.ExpCone(x, 1, y), support <= y, p >= 1]
    statuses = [diagnosed(constraints, cp.Minimize(support), max_iter=limit)[0].status for limit in (1, None)]
    assert statuses == ["user_limit", "optimal"] and solvers == {"PDHOMOTOPY"}


def test_names_stay_text():
    u = cp.Variable(2, name="<script>", nonneg=True)
    models = [
        ([(u <= -1).set_label("<script>")], NOTHING, None),
        ([], cp.Maximize(u[0]), None),
        ([u[0] == 2 * u[1] + 9], cp.Minimize(u[0]), 1),
    ]
    for constraints, objective, limit in models:
        html = diagnosed(constraints, objective, max_iter=limit)[0]._repr_html_()
        assert "&lt;script&gt;" in html and "<script" not in html


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_report_points_here():
    u = cp.Variable()
    for constraints, options, pointed in [
        ([u >= 1, u <= 0], {}, True),
        ([], {}, True),
        ([cp.exp(-u) <= 5], {"max_iter": 1}, True),
        ([cp.ceil(u) <= 0, u >= 1], {"qcp": True}, True),
        ([u >= 1], {}, False),
    ]:
        problem = cp.Problem(cp.Minimize(u), constraints)
        problem.solve(solver="PDHOMOTOPY", warm_start=False, **options)
        assert problem.solver_stats.extra_stats.message.count("cvxpd.diagnose") == pointed


@pytest.mark.parametrize(
    ("problem", "options", "error", "message"),
    [
        ([x >= 1], {}, TypeError, "takes a cvxpy.Problem"),
        (cp.Problem(NOTHING, [x >= 1]), {"max_itr": 5}, ValueError, "Did you mean 'max_iter'"),
        (cp.Problem(NOTHING, [x >= 1]), {"time_limit": -1}, ValueError, "positive"),
        (cp.Problem(NOTHING, [x >= 1]), {"solver": "SCS"}, ValueError, "only uses PDHOMOTOPY"),
        (cp.Problem(NOTHING, [x >= cp.Parameter(name="unset")]), {}, ParameterError, "unset"),
        (cp.Problem(NOTHING, [x**2 >= 1]), {}, DCPError, "DCP"),
        (cp.Problem(NOTHING, [cp.Variable(integer=True) >= 1]), {}, cp.SolverError, "integer"),
    ],
)
def test_bad_input(problem, options, error, message):
    with pytest.raises(error, match=message):
        cvxpd.diagnose(problem, **options)
