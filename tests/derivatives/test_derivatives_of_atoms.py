"""Each atom in an objective, in a constraint and on Parameters alone, against differences."""

import cvxpy as cp
import numpy as np
import pytest
from differencing import check, given

# isort: split
from atom_table import ATOMS
from data_arguments import ON_DATA, value_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")


def parts(name):
    """A convex or affine expression with Parameters inside it, its weights, and a strongly convex term."""
    shape, build = ATOMS[name]
    rng, x = np.random.default_rng(1), cp.Variable(shape)
    moved = cp.multiply(given(rng.uniform(0.9, 1.1, shape)), x) + given(rng.uniform(-0.1, 0.1, shape))
    expression = build(x if name.startswith("perspective") else moved)
    expression = expression if expression.is_convex() else -expression
    weights = given(rng.uniform(0.2, 0.6, expression.shape), nonneg=True)
    return expression, weights, cp.sum_squares(x - given(rng.uniform(0.6, 1.6, shape)))


@pytest.mark.parametrize("name", ATOMS)
def test_in_an_objective(name):
    expression, weights, anchor = parts(name)
    check(cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, expression)) + anchor)))


@pytest.mark.parametrize("name", ATOMS)
def test_in_a_constraint(name):
    expression, weights, anchor = parts(name)
    bound = cp.Variable(expression.shape)
    price = 0.6 * cp.sum(bound) + 0.01 * cp.sum_squares(bound)
    check(cp.Problem(cp.Maximize(-price - anchor), [cp.multiply(weights, expression) <= bound]))


@pytest.mark.parametrize("name", ON_DATA)
def test_on_parameters(name):
    shape, build = ATOMS[name]
    numbers = np.random.default_rng(2).uniform(0.8, 1.2, shape)
    assert value_of(name, numbers) is not None
    target = build(given(numbers))
    check(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(target.shape) - target))))
