import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, ParameterError

import cvxpd
from cvxpd.teaching.spelling import spell

rng = np.random.default_rng(0)
A, b = rng.standard_normal((90, 60)), rng.standard_normal(90)
x, S = cp.Variable(60, name="x"), cp.Variable((3, 3), PSD=True, name="S")
fit = cp.sum_squares(A @ x - b)


def explained(objective, constraints=(), **options):
    return cvxpd.explain(cp.Problem(cp.Minimize(objective), list(constraints)), **options)


def roles(explanation):
    """Each term with its role and its remark, as the HTML has them."""
    rows = (re.findall(r"<td.*?>(.*?)</td>", row) for row in explanation._repr_html_().split("<tr"))
    return {row[1].replace("&lt;", "<").replace("&gt;", ">"): (row[0], row[2]) for row in rows if len(row) == 3}


def prose(explanation):
    return " ".join(str(explanation).split())


def test_roles_in_the_composite_form():
    limits = [cp.sum_squares(A @ x) + cp.norm1(x) <= 9, cp.sum(x) == 1, x[0] + x[1] <= 1, x >= -1]
    explanation = explained(fit.copy().set_label("fit") + 2 * cp.norm1(x), limits, algorithm="virtual_queue")
    assert (explanation.form, explanation.algorithm, explanation.separable) == ("composite", "virtual_queue", True)
    assert {term: role for term, (role, _) in roles(explanation).items()} == {
        "fit": "f",
        "2 * norm1(x)": "f~",
        "sum_squares(<90x60> @ x) + norm1(x) <= 9": "g + g~",
        "x[0] + x[1] <= 1": "g",
        "sum(x) == 1": "Ax = b",
        "x >= -1": "X",
    }


def test_roles_in_the_linear_form():
    distance = cp.norm(x - 1)
    limits = [(A[:5] @ x == 0).set_label("balance"), distance <= 20]
    explanation = explained(distance + cp.sum(cp.huber(A @ x)), limits, algorithm="homotopy")
    assert (explanation.form, explanation.separable, explanation.compact) == ("linear", True, True)
    assert roles(explanation) == {
        "norm2(x - 1)": ("f", "prox"),
        "sum(huber(<90x60> @ x))": ("f", "prox, split off as z = Kx + c"),
        "balance: <5x60> @ x == 0": ("Ax = b", "equations"),
        "norm2(x - 1) <= 20": ("X", "projection"),
    }
    assert "Theorem 3.2" in prose(explanation)


def test_homotopy_has_no_guarantee_without_compactness():
    explanation = explained(cp.norm1(x), [A[:5] @ x == 1], algorithm="homotopy")
    assert not explanation.compact
    assert "need a compact X" in prose(explanation) and "Theorem" not in prose(explanation)


@pytest.mark.parametrize("algorithm", ["auto", "primal_dual", "virtual_queue"])
@pytest.mark.parametrize(
    ("objective", "constraints", "clashing"),
    [
        (fit + cp.norm1(x), [x >= 0], []),
        (cp.norm1(A @ x - b), [], []),
        (cp.sum(cp.logistic(x)) + cp.norm1(x), [], []),
        (cp.norm1(x[:9]) + cp.norm_inf(x[9:]), [], []),
        (cp.norm1(A[:, :30] @ x[:30]) + cp.norm(x[30:]), [], []),
        (fit + cp.norm1(x) + cp.norm_inf(x), [], ["norm1(x)", "norm_inf(x)"]),
        (fit + cp.norm1(x) + cp.tv(x), [], ["norm1(x)", "norm1(x[1:] - x[:59])"]),
        (cp.norm(x[:4]) + cp.norm(x[2:6]) + cp.norm(x[8:12]), [], ["norm2(x[:4])", "norm2(x[2:6])"]),
        (fit + cp.norm(x[:9]), [x[0] >= 0, x[20] >= 0], ["norm2(x[:9])", "x[0] >= 0"]),
        (cp.sum(cp.abs(S - 1)), [], ["sum(abs(S - 1))", "S is PSD"]),
    ],
)
def test_clashes_are_named(objective, constraints, clashing, algorithm):
    explanation = explained(objective, constraints, algorithm=algorithm)
    assert explanation.separable == (not clashing)
    assert {term for term, (_, how) in roles(explanation).items() if "clashes" in how} == set(clashing)
    if clashing:
        assert f"{' and '.join(clashing)} clash on {objective.variables()[0].name()}" in prose(explanation)


def test_separability_does_not_depend_on_spelling():
    assert explained(sum(cp.abs(A[k] @ x - b[k]) for k in range(9))).separable


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("options", [{}, {"algorithm": "chebyshev"}, {"metric": "scalar"}, {"algorithm": "homotopy"}])
@pytest.mark.parametrize("objective", [fit + cp.norm1(x), cp.norm1(A @ x - b)])
def test_it_names_what_a_solve_starts_with(objective, options):
    y = cp.Variable(60)
    problem = cp.Problem(cp.Minimize(objective.tree_copy({id(x): y})))
    explanation = cvxpd.explain(problem, **options)
    assert (y.value, problem.status, problem.solver_stats) == (None, None, None)
    problem.solve(solver="PDHOMOTOPY", max_iter=1, **options)
    report = problem.solver_stats.extra_stats
    assert (explanation.form, explanation.algorithm) == (report.form, report.algorithm)
    assert str(explanation).split()[:2] == ["method", report.method] == ["method", explanation.method]
    assert f"in the {report.metric} metric" in prose(explanation)


@pytest.mark.parametrize(
    ("objective", "options", "method", "cited"),
    [
        (fit, {}, "lbfgs", "Nocedal"),
        (fit + cp.norm1(x), {}, "active_set", "Pires"),
        (fit + cp.norm(x), {}, "fista", "Teboulle"),
        (fit + cp.norm(x), {"algorithm": cvxpd.VirtualQueue(adaptive=False)}, "proximal_gradient", "Teboulle"),
        (cp.norm1(A @ x - b), {}, "admm", "Rachford"),
        (cp.norm1(A @ x - b), {"metric": "diagonal"}, "pdhg", "Seidman"),
        (cp.norm1(A @ x - b), {"algorithm": "virtual_queue"}, "virtual_queue", "Yu and Neely"),
        (cp.norm1(A @ x - b), {"algorithm": "homotopy"}, "homotopy", "Wei"),
    ],
)
def test_each_method_cites_its_source_and_no_other(objective, options, method, cited):
    explanation = explained(objective, **options)
    authors = "Nocedal", "Pires", "Teboulle", "Rachford", "Seidman", "Yu and Neely", "Wei"
    assert (explanation.method, {name for name in authors if name in prose(explanation)}) == (method, {cited})
    assert ("guarantee None" in prose(explanation)) == (method != "proximal_gradient")


def test_roles_under_quasi_newton_steps():
    T = cp.Variable((3, 3), PSD=True, name="T")
    explanation = explained(cp.trace(T) - cp.log_det(T) + cp.norm1(T) + cp.sum_squares(T))
    assert explanation.method == "lbfgs"
    assert roles(explanation) == {
        "trace(T)": ("f", "linear"),
        "-log_det(T)": ("f", "gradient, inside its domain"),
        "sum_squares(T)": ("f", "gradient"),
        "norm1(T)": ("f~", "prox, which finds the entries at their kinks"),
        "T is PSD": ("X", "implied by the domain of log_det"),
    }


def test_a_maximum_is_lifted_only_where_the_solve_lifts_it():
    objective, limits = cp.max(A @ x), [cp.norm(A[:9] @ x) <= 1, cp.sum(x) == 1]
    lifted, kept = (roles(explained(objective, limits, metric=metric)) for metric in ("auto", "diagonal"))
    assert lifted["max(<90x60> @ x)"][1].startswith("lifted to its epigraph, as linear inequalities")
    assert lifted["norm2(<9x60> @ x) <= 1"][1].startswith("lifted to cones")
    assert kept["max(<90x60> @ x)"][1].startswith("prox") and kept["norm2(<9x60> @ x) <= 1"][1].startswith("projection")


def test_only_the_sparse_one_of_two_matrices_is_split_into_cliques():
    y, band = cp.Variable(160, name="y"), sp.eye_array(160, k=1).toarray()
    limits = [(cp.diag(y) >> band + band.T).set_label("band"), (cp.diag(y) >> np.ones((160, 160))).set_label("full")]
    found = {term[:4]: how for term, (_, how) in roles(explained(cp.sum(y), limits)).items()}
    assert "cliques" in found["band"] and found["full"].startswith("projection")


def test_a_cone_that_moves_to_its_variables():
    T = cp.Variable((9, 9), PSD=True, name="T")
    found = roles(explained(cp.trace(A[:9, :9] @ T), [cp.diag(T) == 1]))
    assert found["T is PSD"][1] == "projection; clashes" and "moved to rows" in found["diag(T) == 1"][1]


@pytest.mark.parametrize(("metric", "how"), [("exact", "KKT system"), ("diagonal", "gradient")])
def test_a_quadratic_form_is_factored_or_differentiated(metric, how):
    explanation = explained(cp.quad_form(x, A.T @ A), [cp.sum(x) == 1], metric=metric)
    assert how in roles(explanation)["quad_form(x, <60x60>)"][1]


def test_fallbacks_and_hints():
    coned = explained(cp.norm(cp.exp(x)) - cp.pnorm(x, 0.5), [cp.sum(x) == 1])
    assert roles(coned)["-pnorm(x, 0.5)"] == ("f", "rewritten as cones")
    assert "a new variable" in roles(coned)["norm2(exp(x))"][1]
    assert "pnorm fell back to cones" in prose(coned) and "sum(power(x, p))" in prose(coned)
    assert "hint" not in prose(explained(fit))


def test_a_geometric_program_keeps_its_names_and_values():
    width, height = cp.Variable(pos=True, name="width", value=3.0), cp.Variable(pos=True, name="height")
    budget = cp.Parameter(pos=True, name="budget", value=4.0)
    explanation = cvxpd.explain(cp.Problem(cp.Maximize(width * height), [width + height <= budget]), gp=True)
    assert list(roles(explanation)) == ["width * height", "width + height <= budget"]
    assert "logarithms" in prose(explanation)
    assert (width.value, height.value, budget.value) == (3, None, 4)


def test_a_complex_model_shows_only_what_was_written():
    z = cp.Variable(3, complex=True, name="z")
    assert list(roles(explained(cp.norm1(z), [cp.sum(z) == 1 + 2j]))) == ["norm1(z)", "sum(z) == (1+2j)"]


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_large_model_stays_short():
    y = cp.Variable(2000, name="y")
    terms = [cp.abs(y[k] - k) for k in range(2000)] + [cp.exp(y[7])]
    explanation = explained(cp.sum(terms), [y[k] + y[k + 1] <= 1 for k in range(300)])
    assert len(str(explanation).splitlines()) < 35
    assert {"abs(y[1] - 1)", "... and 1,997 more of this kind", "exp(y[7])"} <= set(roles(explanation))
    assert "2,301 separate terms" in prose(explanation)


def test_names_stay_text():
    y = cp.Variable(2, name="<script>&\x1b\n")
    explanation = explained(cp.norm1(y) + cp.norm_inf(y), [(y >= 1).set_label("<b>")])
    html = explanation._repr_html_()
    assert "<script>" not in html and "<b>" not in html and "&lt;script&gt;&amp;" in html
    assert "<script>&" in str(explanation) and "\x1b" not in str(explanation)
    assert repr(explanation) == str(explanation)


@pytest.mark.parametrize(
    ("subject", "text"),
    [
        (cp.multiply(b, A @ x) / 3, "<90> * (<90x60> @ x) / 3"),
        (sp.eye_array(60) @ (x + 1) - x[::2][0], "<60x60> @ (x + 1) - x[::2][0]"),
        (cp.Constant(A, name="A").T @ b, "A.T @ <90>"),
        (cp.sum(cp.pos(S[1:, 0]) + cp.square(S[0, 1:])), "sum(pos(S[1:, 0]) + square(S[0, 1:]))"),
        (cp.norm(S, axis=1) <= cp.Parameter(name="radius"), "norm2(S, axis=1) <= radius"),
        (x[::-1][:3] - 2j, "x[::-1][:3] - (0+2j)"),
        (sum(x), "x[0] + x[1] + x[2] + ..."),
        (cp.SOC(x[0], x[1:]), "SOC(x[0], x[1:])"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spelling(subject, text):
    assert spell(subject) == text


@pytest.mark.parametrize(
    ("objective", "constraints"), [(0, []), (0, [x >= 0]), (cp.sum(x), [x <= np.inf]), (1, [cp.Constant(1) <= 0])]
)
def test_degenerate_models(objective, constraints):
    assert explained(objective, constraints).separable


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cvxpd.explain(fit), TypeError, "takes a cvxpy.Problem"),
        (lambda: explained(-fit), DCPError, "DCP"),
        (lambda: explained(cp.ceil(x[0]), qcp=True), ValueError, "quasiconvex"),
        (lambda: explained(fit, algoritm="homotopy"), ValueError, "Did you mean 'algorithm'"),
        (
            lambda: explained(fit, [cp.sum(x) == 1], algorithm="virtual_queue", metric="exact"),
            cp.SolverError,
            "no exact metric",
        ),
        (lambda: explained(cp.Parameter(nonneg=True, name="w") * fit), ParameterError, "Parameter w"),
        (lambda: explained(cp.Variable(integer=True)), cp.SolverError, "integer"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
