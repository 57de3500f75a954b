"""A conflict can be seen on its page, and the numbers that the page advises are enough as they are printed."""

import re
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from cvxpd.backend.diagnosis.trials import REFINED
from cvxpd.teaching.decimals import spell_advised

x, y, v = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(40, name="v")
g, S = cp.Variable(name="g", pos=True), cp.Variable((2, 2), name="S", symmetric=True)
NUMBER = r"(-?\d[\d.]*(?:e[-+]\d+)?)"


def cells(constraints, **options):
    """The rows of the page, before any wrapping."""
    found = cvxpd.diagnose(cp.Problem(cp.Minimize(1), constraints), **options)
    assert found.status == "infeasible"
    return "\n".join(" | ".join(row) for grid in found._grids() for row in grid.rows)


def advised(pattern, constraints, **options):
    return Fraction(re.search(pattern.replace("#", NUMBER), cells(constraints, **options))[1])


THIRD = Fraction(1, 3)
#: The constraints, the advice with # for its number, the exact least number, and the side on which any number would do.
ADVICE = {
    "upper limit": ([3 * x >= 4, x <= 0], "from 0 to #", 4 * THIRD, 1),
    "amount": ([3 * x >= 4, x <= 0], "raise the right side by #,", 4 * THIRD, 1),
    "lower limit": ([3 * x <= 2, x >= 1], "from 1 to #", 2 * THIRD, -1),
    "negative limit": ([3 * x >= -2, x <= -1], "from -1 to #", -2 * THIRD, 1),
    "nearly round": ([2 * x >= 4.000002, x <= 0], "from 0 to #", Fraction("2.000001"), 1),
    "small beside its constant": ([3 * x >= 3_000_001, x <= 1e6], "from 1000000 to #", 10**6 + THIRD, 1),
    "large beside the result": ([3 * x <= 4, x >= 1e6], "from 1000000 to #", 4 * THIRD, -1),
    "huge constant": ([3 * x >= 1, x <= -1e15], r"from -1e\+15 to #", THIRD, 1),
    "variables on both sides": ([3 * x >= 3 * y + 1, x <= y], "raise the right side by #", THIRD, 1),
    "class NonNeg": ([3 * x <= -1, cp.NonNeg(x)], "from 0 to #", -THIRD, -1),
    "one entry": ([3 * v[5] >= 1, v <= 0], r"by # at \[5\]", THIRD, 1),
    "all entries": ([3 * v[:3] >= 1, v[:3] <= 0], "by # in all 3", THIRD, 1),
    "small beside another entry": ([3 * v[:2] >= [3e8, 1], v[:2] <= 0], r"and # at \[1\]", THIRD, 1),
    "unlisted entries": ([3 * v[:9] >= np.arange(2, 11), v[:9] <= 0], "3 more, for which # is", 4 * THIRD, 1),
    "attribute": ([cp.Variable(bounds=[1 / 3, 1]) <= 0], "from 0 to #", THIRD, 1),
    "second-order cone": ([cp.SOC(cp.Constant(0), v[:2]), 9 * v[:2] >= 9], "argument, add #", Fraction(2**0.5), 1),
    "semidefinite": ([S >> 0, 9 * cp.trace(S) <= -6], "add # times", THIRD, 1),
    "exponential cone": ([cp.ExpCone(x, 1, y), 9 * x >= -27, 9 * y <= 0], "3, add #", Fraction(np.exp(-3)), 1),
    "equation": ([3 * x == 4, x == 0], "from 0 to #", 4 * THIRD, 0),
    "large equation": ([3 * x == 4e4, x == 0], "from 0 to #", 40_000 * THIRD, 0),
    "entry of an equation": ([3 * v[1] == -1, v == 0], r"lower the right side by # at \[1\]", THIRD, 0),
}


@pytest.mark.parametrize("name", ADVICE)
def test_the_advised_number_is_enough_and_nearly_least(name):
    constraints, pattern, exact, side = ADVICE[name]
    number = advised(pattern, constraints)
    if side:
        assert 0 <= side * (number - exact) <= 1e-4 * abs(exact)
    else:  # No decimal is exact, so an equation can only hold to the last digit and to the solver's accuracy.
        assert abs(number - exact) <= 1e-9 + REFINED * abs(exact)


def test_a_factor_is_rounded_to_the_feasible_side():
    assert 0 <= advised("from 1 to #", [g**3 >= 2, g <= 1], gp=True) - 2 ** (1 / 3) <= 1e-4
    assert 0 <= 2 ** (-1 / 3) - advised("from 1 to #", [g**3 <= 0.5, g >= 1], gp=True) <= 1e-4


def test_a_complex_constant_is_given_in_full():
    z = cp.Variable(complex=True)
    new = complex(re.search(r"from \S+ to (\S+)", cells([3 * z == 1 - 2j, z == 0]))[1])
    assert abs(3 * new - (1 - 2j)) < 1e-8


@pytest.mark.parametrize(
    ("value", "change", "text"),
    [
        (5 + 1e-11, 5, "5"),
        (5 + 1e-7, 5, "5.0001"),
        (5 - 1e-7, -1, "4.9999"),
        (-1e-12, -3, "0"),
        (1e6 + 0.5, 0.5, "1000000.5"),
    ],
)
def test_only_the_solvers_error_is_rounded_back(value, change, text):
    assert spell_advised(value, change, one_sided=True) == text


def nested(expression, depth):
    return nested(cp.abs(expression) + 1, depth - 1) if depth else expression


plants = [cp.Variable(2, name=f"plant{number}") for number in range(30)]
long_name = cp.Variable(name="the_" + "very_" * 40 + "long_name")
boxed = cp.Variable(12, name="boxed", bounds=[0, np.arange(1.0, 13)])
demand = cp.Parameter(9, name="demand", value=np.arange(9.0))
#: The constraints, and what must be on the page for the conflict to be seen.
VISIBLE = {
    "sum of four": ([sum(map(cp.sum_squares, plants[:4])) <= 1, plants[0] >= 1], ["0 | sum_squares(plant0) + "]),
    "late term": ([sum(map(cp.sum_squares, plants)) <= 1, plants[27] >= 1], ["sum_squares(plant27) + ... <= 1"]),
    "late entry": ([sum(map(cp.abs, v)) <= 1, v[33] >= 2], ["abs(v[33])"]),
    "late constant": ([sum(map(cp.abs, v)) + 7 <= 1], ["+ 7 + ... <= 1"]),
    "late argument": ([cp.maximum(*v) <= 1, v[33] >= 2], ["v[33], ...) <= 1"]),
    "deep tree": ([nested(x, 12) <= 13, x >= 5], ["...x..."]),
    "long name": ([long_name >= 3, long_name <= 2], ["long_name >= 3", "long_name <= 2"]),
    "long label": ([(x >= 3).set_label("why " * 30), x <= 2], [": x >= 3"]),
    "labelled expression": ([(x + y).set_label("cost") <= 1, x >= 1, y >= 1], ["cost <= 1", "cost is x + y"]),
    "typed constants": ([x + y >= 1_000_001, x <= 500_000, y <= 500_000], ["x + y >= 1000001", "x <= 500000"]),
    "computed constants": ([x >= 1e6 / 3 + 1, x <= 1e6 / 3], ["x >= 333334.3", "x <= 333333.3"]),
    "coefficients": ([1.00001 * x <= 1e6, x >= 1e6], ["1.00001 * x"]),
    "parameter": ([x >= cp.Parameter(name="least", value=3), x <= 1], ["least is 3"]),
    "entry of a parameter": ([x >= demand[4], x <= 1], ["demand[4] is 4"]),
    "short array": ([v[:3] >= [40, 0, 30], v[2] <= 1], ["<3> in constraint 0 is [40, 0, 30]"]),
    "long array": ([v - np.arange(40) >= 0, v[33] <= 1], ["<40> in constraint 0 is 33 at [33]"]),
    "matrix": ([S >> cp.Parameter((2, 2), name="P", value=np.eye(2)), S[0, 0] <= 0], ["P is [[1, 0], [0, 1]]"]),
    "namesakes": ([x + 1 <= (other := cp.Variable(name="x")), other <= x], ["x#1 + 1 <= x#2", "x#2 <= x#1"]),
    "bounds": ([boxed[4] >= 6], ["the upper bound of boxed is 5 at [4]"]),
    "index by a list": ([v[[3, 8]] >= 1, v[8] <= 0], ["v[[3, 8]] >= 1"]),
    "settings of atoms": ([cp.sum_largest(v, 3) + cp.huber(x, 2) <= 2, v >= 1], ["sum_largest(v, 3) + huber(x, 2)"]),
}


@pytest.mark.parametrize("name", VISIBLE)
def test_the_conflict_can_be_seen(name):
    constraints, phrases = VISIBLE[name]
    page = cells(constraints)
    assert all(phrase in page for phrase in phrases), page
