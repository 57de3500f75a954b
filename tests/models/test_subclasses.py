"""A user's subclasses of CVXPY's atoms and constraints."""

import subprocess
import sys

import cvxpy as cp
import cvxpy.lin_ops.lin_utils as lu
import numpy as np
import pytest
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.abs import abs as Abs
from cvxpy.atoms.elementwise.maximum import maximum
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Inequality
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from reference import agrees_with_clarabel, solve

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore")

TARGET = np.array([3.0, -2.0, 1.0])


def doubled(parent):
    """A subclass that is twice its parent, as an affine atom."""

    class Doubled(parent):
        def numeric(self, values):
            return 2 * super().numeric(values)

        def graph_implementation(self, arg_objs, shape, data=None):
            once, constraints = super().graph_implementation(arg_objs, shape, data)
            return lu.sum_expr([once, once]), constraints

    return Doubled


def with_doubled_rule(parent, monkeypatch):
    """A subclass that is twice its parent, with a cone rule to say so."""

    def rule(atom, args, solver_context=None):
        once, constraints = CANON_METHODS[parent](atom, args, solver_context=solver_context)
        return 2 * once, constraints

    monkeypatch.setitem(CANON_METHODS, kind := doubled(parent), rule)
    return kind


def near_target(x, term=0, constraints=()):
    return cp.Problem(cp.Minimize(term + cp.sum_squares(x - TARGET)), list(constraints))


@pytest.mark.parametrize(
    "use",
    [
        lambda x, p: doubled(Sum)(x + p),
        lambda x, p: doubled(multiply)(p, x)[0],
        lambda x, p: cp.sum_squares(doubled(multiply)(p, cp.abs(x))),
        lambda x, p: cp.sum_squares(doubled(NegExpression)(cp.abs(x))),
        lambda x, p: cp.sum(cp.multiply(doubled(Promote)(p[0], (3,)), x)),
        lambda x, p: cp.exp(cp.norm1(x) / 9 + doubled(Sum)(x) / 9 - doubled(Sum)(p) / 9),
    ],
)
def test_affine_subclass_has_its_own_meaning(use):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg=True)
    problem = near_target(x, use(x, p))
    for p.value in (np.ones(3), np.array([0.5, 2, 1])):
        agrees_with_clarabel(problem)


@pytest.mark.parametrize(
    ("parent", "use"),
    [
        (Abs, lambda kind, x: cp.sum(kind(x))),
        (Abs, lambda kind, x: cp.norm(kind(x)) + cp.max(kind(x)) + cp.sum_squares(kind(x)) + cp.sum(kind(x) ** 3)),
        (Pnorm, lambda kind, x: cp.square(kind(x, 2))),
        (maximum, lambda kind, x: cp.sum_squares(kind(x, 0))),
    ],
)
def test_nonlinear_subclass_gets_its_own_cone_rule(parent, use, monkeypatch):
    x = cp.Variable(3)
    agrees_with_clarabel(near_target(x, use(with_doubled_rule(parent, monkeypatch), x) / 3))


def test_changed_subclass_with_no_rule_is_refused():
    x, y = cp.Variable(3, value=TARGET), cp.Variable(3, pos=True)
    with pytest.raises(cp.SolverError, match="no rule for the atom Doubled"):
        solve(near_target(x, cp.sum_squares(doubled(Abs)(x))))
    with pytest.raises(cp.SolverError, match="Doubled in a geometric program"):
        solve(cp.Problem(cp.Minimize(doubled(Sum)(y)), [y >= 1]), gp=True)
    with pytest.raises(cp.SolverError, match="Doubled of a complex argument"):
        solve(near_target(x, cp.abs(doubled(Sum)(1j * x))))
    np.testing.assert_array_equal(x.value, TARGET)


def test_subclass_that_changes_nothing_is_its_parent():
    class Magnitude(Abs):
        def name(self):
            return "magnitude"

    class Total(Sum):
        pass

    x, y = cp.Variable(3), cp.Variable(3, pos=True)
    solve(near_target(x, Total(Magnitude(x))))
    np.testing.assert_allclose(x.value, TARGET - np.sign(TARGET) / 2, atol=1e-4)
    assert solve(cp.Problem(cp.Minimize(Total(y)), [y >= 2]), gp=True).value == pytest.approx(6, rel=1e-4)


def test_subclass_of_an_inequality_relates_its_arguments():
    class Reported(Inequality):
        @property
        def expr(self):
            return super().expr + 1

    x = cp.Variable(3)
    agrees_with_clarabel(near_target(x, constraints=[Reported(cp.abs(x), cp.Constant(np.full(3, 1.5)))]))


def test_subclass_of_a_constraint_gets_its_own_rule(monkeypatch):
    class Strict(Inequality):
        pass

    monkeypatch.setitem(CANON_METHODS, Strict, lambda constraint, args, solver_context: (args[0] + 1 <= args[1], []))
    x = cp.Variable(3)
    agrees_with_clarabel(near_target(x, constraints=[Strict(x, cp.Constant(np.ones(3)))]))


def test_explanation_names_a_subclass():
    x = cp.Variable(3)
    assert "doubled(" in str(cvxpd.explain(near_target(x, cp.norm1(doubled(NegExpression)(x)))))


def test_rules_do_not_depend_on_the_public_names_being_classes():
    script = """
import cvxpy as cp
for name in "huber", "abs", "maximum", "multiply", "reshape", "quad_over_lin":
    setattr(cp, name, lambda *args, atom=getattr(cp, name): atom(*args))
import cvxpd
assert "cones" not in str(cvxpd.explain(cp.Problem(cp.Minimize(cp.huber(x := cp.Variable()) + 2 * cp.abs(x - 1)))))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
