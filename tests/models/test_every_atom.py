"""Each atom in an objective and in a constraint, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from atom_table import AFFINE, ATOMS, OUT_OF_SCOPE, STRUCTURED
from cvxpy.atoms.atom import Atom
from reference import agrees_with_clarabel

from cvxpd.backend.preparation import Prepared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")


def parts(name):
    """A convex or affine expression, positive weights for it, and a strongly convex term in its variable."""
    shape, build = ATOMS[name]
    rng = np.random.default_rng(1)
    x = cp.Variable(shape)
    expression = build(x)
    expression = expression if expression.is_convex() else -expression
    weights, offset = rng.uniform(0.2, 0.6, expression.shape), x - rng.uniform(0.6, 1.6, shape)
    # CVXPY cannot give Clarabel a partial problem in a quadratic objective.
    return (
        expression,
        weights,
        cp.sum(cp.exp(offset) - offset) if name == "partial_optimize" else cp.sum_squares(offset),
    )


def in_objective(name):
    expression, weights, anchor = parts(name)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, expression)) + anchor))


def in_constraint(name):
    """The bound is a variable with a price, so that the constraint is active and its multiplier unique."""
    expression, weights, anchor = parts(name)
    bound = cp.Variable(expression.shape)
    price = cp.sum(cp.multiply(weights, bound)) + 0.01 * cp.sum_squares(bound)
    return cp.Problem(cp.Maximize(-price - anchor), [expression <= bound])


def under_fixed_bound(name):
    """The bound is what the expression comes to when it has a price, so that it is active and can be met."""
    expression, weights, anchor = parts(name)
    total = cp.sum(cp.multiply(weights, expression))
    cp.Problem(cp.Minimize(0.2 * total + anchor)).solve(solver=cp.CLARABEL)
    return cp.Problem(cp.Minimize(anchor), [total <= total.value + 1e-3])


@pytest.mark.parametrize("place", [in_objective, in_constraint])
@pytest.mark.parametrize("name", ATOMS)
def test_atom_agrees_with_clarabel(name, place):
    agrees_with_clarabel(place(name))


@pytest.mark.parametrize("name", STRUCTURED)
def test_atom_under_a_fixed_bound_agrees_with_clarabel(name):
    agrees_with_clarabel(under_fixed_bound(name))


@pytest.mark.parametrize("place", [in_objective, in_constraint])
def test_structured_atoms_use_no_cone_rule(place):
    assert [name for name in AFFINE | STRUCTURED if Prepared(place(name)).compiled.model.coned] == []


def test_one_coned_atom_leaves_the_rest_alone():
    x = cp.Variable(4)
    model = Prepared(cp.Problem(cp.Minimize(cp.norm1(x) - cp.geo_mean(x) + cp.sum(cp.huber(x))))).compiled.model
    assert [type(atom).__name__ for atom in model.coned] == ["GeoMeanApprox"]


def test_table_has_every_atom_class():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    def classes(node):
        return {type(node)}.union(*(classes(arg) for arg in node.args if isinstance(arg, Atom)))

    used = set().union(*(classes(build(cp.Variable(shape))) for shape, build in ATOMS.values()))
    lacking = {kind.__name__ for kind in family(Atom) - used - {Atom} if kind.__module__.startswith("cvxpy.")}
    assert lacking == set(" ".join(OUT_OF_SCOPE.values()).split())
