"""Projections onto sublevel sets, and the search for their multipliers."""

import cvxpy as cp
import numpy as np
import pytest
from function_table import CASES
from numpy.testing import assert_allclose, assert_array_equal

from cvxpd.functions.base import Function
from cvxpd.functions.block import Block
from cvxpd.functions.entropy import NegEntropy, NegLog
from cvxpd.functions.losses import Abs, AbsPower, Exp, Huber, Linear, Pos, Square
from cvxpd.functions.norms import Norm2, NormInf
from cvxpd.functions.sublevel import Sublevel

MEMBERS = [case for case in CASES if not (case.function.is_set or case.function.bounded)]


class Counted(Function):
    """A function in NumPy that notes the groups of each prox. A sublevel set of it always searches."""

    def __init__(self, function):
        self.function, self.elementwise, self.evaluations = function, function.elementwise, []

    def value(self, z):
        return self.function.value(z)

    def prox(self, v, step):
        self.evaluations.append(v.shape[1])
        return self.function.prox(v, step)


def counted_sums(function, bound, size=20):
    counted = Counted(function)
    return sums(counted, bound, size), counted.evaluations


def left_sides(limit, z):
    """The left side of each constraint."""
    members = zip(limit.members, limit.owners)
    return sum(np.bincount(owner, member.values(z), limit.bound.size) for member, owner in members)


def sums(function, bound, size=20):
    """For each bound, the function summed over its own `size` entries."""
    bound = np.atleast_1d(bound).astype(float)
    index = np.arange(size * bound.size)
    member = Block(function, index[None], np.ones(index.size))
    return Sublevel((member,), (index // size,), bound)


def draw(size, seed=0):
    rng = np.random.default_rng(seed)
    return 2 * rng.standard_normal((size, 1)), np.exp(rng.standard_normal((size, 1)))


def epigraphs(case, seed):
    """Two constraints that share the groups of a scaled and shifted member, each with a linear term."""
    rng = np.random.default_rng(seed)
    size, groups = np.prod(case.shape), case.shape[1]
    index = rng.permutation(size + 2)
    scale = rng.choice([-1, 1], case.shape) * rng.uniform(0.5, 2, case.shape)
    member = Block(case.function, index[2:].reshape(case.shape), np.full(groups, 0.7), scale, rng.random(case.shape))
    linear = Block(Linear(), index[None, :2], np.ones(2), np.array([[-1.0, 2.0]]))
    limit = Sublevel((member, linear), (np.arange(groups) % 2, np.arange(2)), rng.normal(-2, 3, 2))
    v, step = draw(size + 2, seed)
    return limit, v, 1 / limit.tie(step)


@pytest.mark.parametrize("case", MEMBERS, ids=str)
def test_projection_meets_the_optimality_conditions(case):
    for seed in range(6):
        limit, v, step = epigraphs(case, seed)
        z, multipliers = limit.prox(v, step).ravel(), limit.multipliers(v, step)
        gap = -limit.bound
        for member, owner in zip(limit.members, limit.owners):
            inner = member.inner_step(step.ravel()) * np.maximum(multipliers[owner], 1e-100)
            point = member.function.prox(member.argument(v.ravel()), inner)
            assert_allclose(member.read(z), member.coordinates(point.copy()), atol=1e-10)
            gap = gap + np.bincount(owner, member.weight * member.function.value(point), 2)
        assert (multipliers >= 0).all() and (gap <= 1e-10).all()
        assert_allclose(gap[multipliers > 0], 0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_projection_and_multipliers_agree_with_clarabel():
    v, step = draw(12)
    members = (
        Block(Abs(), np.arange(4)[None], np.array([1.0, 2, 3, 1]), shift=np.ones((1, 4))),
        Block(Norm2(), np.arange(4, 8).reshape(2, 2), np.ones(2), np.array([[1.0, 2], [3, 4]])),
        Block(NegLog(), np.arange(8, 12)[None], np.ones(4)),
    )
    limit = Sublevel(members, (np.array([0, 0, 1, 1]), np.array([0, 1]), np.full(4, 2)), np.array([1.0, 99, -1]))
    step = 1 / limit.tie(step)
    x = cp.Variable(12)
    constraints = [
        cp.abs(x[0] + 1) + 2 * cp.abs(x[1] + 1) + cp.norm(cp.hstack([x[4], 3 * x[6]])) <= 1,
        3 * cp.abs(x[2] + 1) + cp.abs(x[3] + 1) + cp.norm(cp.hstack([2 * x[5], 4 * x[7]])) <= 99,
        -cp.sum(cp.log(x[8:])) <= -1,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.square(x - v.ravel()) / (2 * step.ravel()))), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert_allclose(limit.prox(v, step).ravel(), x.value, atol=1e-5)
    assert_allclose(limit.multipliers(v, step), [float(c.dual_value) for c in constraints], atol=1e-4)
    assert_allclose(left_sides(limit, x.value), [c.args[0].value for c in constraints])


def test_an_l1_ball_needs_no_search():
    limit, (v, step) = sums(Abs(), 3), draw(20)
    assert_allclose(left_sides(limit, limit.prox(v, step).ravel()), 3)
    assert limit._polyhedron is not None


@pytest.mark.parametrize("function", [Square(), Huber(), Pos(), Exp(), NegEntropy(), NegLog()], ids=str)
def test_warm_starts_need_few_evaluations(function):
    (limit, evaluations), (v, step), (direction, _) = counted_sums(function, 3), draw(20), draw(20, seed=1)
    limit.prox(v, step)
    assert 1 < len(evaluations) <= 20
    evaluations.clear()
    for k in range(50):
        z = limit.prox(v + 0.1 * 0.7**k * direction, step)
        assert_allclose(left_sides(limit, z.ravel()), 3, rtol=1e-10)
    assert len(evaluations) <= 4 * 50


@pytest.mark.parametrize("function", [Abs(), Pos(), Square()], ids=str)
@pytest.mark.parametrize("distance", [1e6, 1e12, 1e30])
def test_distant_points_need_few_evaluations(function, distance):
    (limit, evaluations), (v, step) = counted_sums(function, 3), draw(20)
    assert limit.excess(sums(function, 3).prox(distance * v, step)) <= 1e-11
    assert limit.excess(limit.prox(distance * v, step)) <= 1e-11
    assert len(evaluations) <= 35


def test_solved_constraints_are_not_evaluated_again():
    bound = np.random.default_rng(0).uniform(0.1, 10, 5000)
    (limit, evaluations), (v, step) = counted_sums(Abs(), bound, size=3), draw(15000)
    totals = left_sides(limit, limit.prox(v, step).ravel())
    assert_allclose(totals, np.minimum(bound, left_sides(limit, v.ravel())), rtol=1e-11)
    assert sum(evaluations) / 3 <= 6 * bound.size and len(evaluations) <= 30


@pytest.mark.parametrize(("function", "degree"), [(Abs(), 1), (Square(), 2), (AbsPower(4), 4)], ids=str)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("step_scale", [1e-70, 1e-40, 1e30])
def test_projection_is_independent_of_scale(function, degree, scale, step_scale):
    v, step = draw(20)
    scaled = sums(function, 3 * scale**degree).prox(scale * v, step_scale * step)
    assert_allclose(scaled / scale, sums(function, 3).prox(v, step), atol=1e-11)


@pytest.mark.parametrize(
    ("function", "recession_cone"),
    [(Abs(), (0, 0)), (Square(), (0, 0)), (Exp(), (-np.inf, 0)), (NegLog(), (0, np.inf)), (NegEntropy(), (0, 0))],
    ids=str,
)
def test_huge_arguments_land_on_the_recession_cone(function, recession_cone):
    v, step = draw(20)
    assert_allclose(sums(function, 3).prox(1e30 * v, 1e30 * step) / 1e30, v.clip(*recession_cone), atol=1e-11)


@pytest.mark.parametrize("function", [Abs(), Square(), Huber(), NormInf()], ids=str)
@pytest.mark.parametrize("bound", [0, -1])
def test_sets_without_interior_give_the_minimiser_and_recover(function, bound):
    (limit, evaluations), (v, step) = counted_sums(function, bound), draw(20)
    assert_allclose(limit.prox(v, step), 0, atol=1e-50)
    assert len(evaluations) < 50
    evaluations.clear()
    limit.prox(v, step)
    assert len(evaluations) == 1
    limit.bound[:] = 3
    assert_allclose(limit.prox(v, step), sums(function, 3).prox(v, step), atol=1e-10)


def test_slack_constraint_projects_on_the_domain():
    (limit, evaluations), (v, step) = counted_sums(NegEntropy(), 1000), draw(20)
    assert_allclose(limit.prox(v, step), np.maximum(v, 0), atol=1e-14)
    assert len(evaluations) == 1
    assert_array_equal(limit.multipliers(v, step), [0])


def test_infinite_values_are_left_behind():
    limit, (v, step) = sums(Exp(), 3), draw(20)
    assert limit.excess(1000 * v) == np.inf
    assert_allclose(left_sides(limit, limit.prox(1000 * v, step).ravel()), 3, rtol=1e-10)


def test_nan_is_passed_on_and_not_remembered():
    limit, (v, step) = sums(Square(), 3), draw(20)
    expected = limit.prox(v, step)
    assert np.isnan(limit.prox(v * np.nan, step)).all()
    assert np.isnan(limit.excess(v * np.nan))
    assert_allclose(limit.prox(v, step), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("entries", "bound", "excess"),
    [([1, 1], 3, 0), ([3, -1], 1, 0.25), ([1e-9, 1e-9], 1e-9, 0.5), ([1e-9, 1e-9], 0, 2e-9), ([1, 0], -4, 1.25)],
)
def test_excess_is_relative_to_the_larger_side(entries, bound, excess):
    assert_allclose(sums(Linear(), bound, size=2).excess(np.array(entries, float)[:, None]), [excess])


def test_only_coercive_members_make_a_bounded_set():
    assert sums(Huber(), 1).bounded
    assert not sums(Pos(), 1).bounded


def test_members_tie_their_own_steps_and_arguments_are_unchanged():
    members = Block(Norm2(), np.array([[0], [2]]), np.ones(1)), Block(Abs(), np.array([[1, 3]]), np.ones(2))
    limit = Sublevel(members, (np.zeros(1, int), np.zeros(2, int)), np.ones(1))
    column = np.array([[1.0], [5], [4], [7]])
    column.flags.writeable = False
    assert_allclose(limit.pool(column).ravel(), [2.5, 5, 2.5, 7])
    assert_allclose(limit.tie(column).ravel(), [2, 5, 2, 7])
    assert limit.excess(limit.prox(column, limit.tie(column))) <= 1e-11


@pytest.mark.parametrize("seed", range(20))
def test_newtons_method_on_a_polyhedron_agrees_with_the_search(seed):
    rng = np.random.default_rng(seed)
    places, bound = rng.permutation(30).reshape(3, 1, 10), rng.choice([-1, 0, 0.5, 3, 1e3], 4)
    functions = [Abs(), Pos(), Linear() if seed % 2 else Abs()]
    members = tuple(
        Block(function, index, rng.lognormal(size=10), rng.normal(size=(1, 10)), rng.normal(size=(1, 10)))
        for function, index in zip(functions, places)
    )
    owners, draws = tuple(rng.permutation(10) % 4 for _ in members), [draw(30, seed=seed)[:2] for seed in range(4)]
    draws = [(v * size, step * 10.0 ** rng.integers(-9, 9)) for (v, step), size in zip(draws, (1, 100, 1e-3, 1))]
    direct = Sublevel(members, owners, bound)
    found = [direct.prox(v, step) for v, step in draws]
    assert direct._polyhedron is not None
    counted = tuple(member.replace(function=Counted(member.function)) for member in members)
    for projection, (v, step) in zip(found, draws):
        assert_allclose(projection, Sublevel(counted, owners, bound).prox(v, step), rtol=1e-8, atol=1e-8)
