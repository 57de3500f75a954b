"""What pointers and strips could get wrong: shapes, special numbers, lengths, warm starts and copies."""

import copy
import pickle

import numpy as np
import pytest
from function_table import CASES
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_expit, logsumexp, rel_entr, softmax

from cvxpd.functions.block import Block
from cvxpd.functions.entropy import LogSumExp, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Logistic, Power, Square
from cvxpd.functions.norms import Max, Norm2, NormInBall, NormInf, NormP
from cvxpd.functions.sublevel import Sublevel, tally
from cvxpd.functions.variation import TotalVariation

SPECIAL = [0.0, 1.0, -1.0, 5e-324, 1e-200, 1e308, -1e308, np.inf, -np.inf, np.nan]
FAMILIES = ("losses", "entropy", "norms", "variation")
ATOMS = [case for case in CASES if type(case.function).__module__.endswith(FAMILIES)]


def three_sums(function):
    member = Block(function, np.arange(12)[None], np.ones(12))
    return Sublevel((member,), (np.arange(12) % 3,), np.ones(3))


SHAPED = [pytest.param(case.function, case.shape, id=str(case)) for case in ATOMS] + [
    pytest.param(three_sums(function), (12, 1), id=f"sums of {function.name}") for function in (Abs(), Square(), Exp())
]


@pytest.mark.parametrize(("f", "shape"), SHAPED)
def test_special_numbers_leave_no_trace_in_a_later_prox(f, shape):
    rng = np.random.default_rng(0)
    v, step = rng.normal(size=shape), 1 / f.tie(rng.lognormal(size=shape))
    expected, prox = f.prox(v, step), f.prox_with(step)
    for share in np.linspace(0.05, 1, 40):
        odd_v, odd_step = (np.where(rng.random(shape) < share, rng.choice(SPECIAL, shape), part) for part in (v, step))
        assert f.prox(v, odd_step).shape == f.prox(odd_v, odd_step).shape == prox(odd_v).shape == shape
        assert f.value(odd_v).shape == f.excess(odd_v).shape == shape[1:]
        assert_allclose(prox(v), expected, atol=1e-9)


@pytest.mark.parametrize("case", [case for case in ATOMS if not case.function.is_set], ids=str)
def test_nan_in_any_entry_reaches_the_value(case):
    for entry in range(case.shape[0]):
        z = np.abs(case.draw(entry)[0])
        z[entry, 0] = np.nan
        assert_array_equal(np.isnan(case.function.value(z)), np.arange(case.shape[1]) == 0)


@pytest.mark.parametrize("case", [case for case in ATOMS if case.function.parameters is not None], ids=str)
@pytest.mark.parametrize("groups", [0, 1, 127, 128, 129, 300])
def test_groups_are_independent_wherever_a_strip_ends(case, groups):
    f, rng, shape = case.function, np.random.default_rng(groups), (case.shape[0], groups)
    v, step = 2 * rng.normal(size=shape), 1 / f.tie(rng.lognormal(size=shape))
    z = f.prox(v, step)
    values = f.value(z)
    assert z.shape == shape and values.shape == (groups,)
    for g in range(groups):
        assert_allclose(z[:, [g]], f.prox(v[:, [g]], step[:, [g]]), rtol=1e-10, atol=1e-12)
        assert_allclose(values[g], f.value(z[:, [g]]), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("f", "shape"),
    [
        (Square(), (2, 3)),
        (Max(), (0, 3)),
        (RelativeEntropy(), (1, 4)),
        (RelativeEntropy(), (3, 4)),
        (NormInBall(np.ones(3)), (2, 4)),
        (TotalVariation(np.ones(3)), (3, 1)),
        (TotalVariation(np.ones(3)), (4, 2)),
        (three_sums(Abs()), (11, 1)),
        (three_sums(Square()), (12, 2)),
    ],
    ids=str,
)
def test_a_wrong_shape_is_refused(f, shape):
    z = np.ones(shape)
    for call in (f.value, f.excess, lambda v: f.prox(v, v)):
        with pytest.raises(ValueError, match="group"):
            call(z)


@pytest.mark.parametrize(
    ("index", "owners", "message"),
    [([0, 1, 3], [0, 0, 1], "outside"), ([0, 1, 2], [0, 2, 1], "outside"), ([0, 1, 2], [0, 1], "an owner for each")],
)
def test_a_sublevel_set_checks_its_indices(index, owners, message):
    with pytest.raises(ValueError, match=message):
        Sublevel((Block(Abs(), np.array([index]), np.ones(3)),), (np.array(owners),), np.ones(2))


def test_a_tally_checks_its_owners():
    with pytest.raises(ValueError, match="not among"):
        tally(np.ones(2), np.array([0, 2]), np.zeros(2), np.zeros(2))


@pytest.mark.parametrize(("f", "shape"), SHAPED)
def test_a_copy_is_the_same_function(f, shape):
    v, step = np.random.default_rng(0).normal(size=shape), np.ones(shape)
    for twin in (copy.deepcopy(f), pickle.loads(pickle.dumps(f))):
        assert (twin == f) == (f.parameters is not None)
        assert_allclose(twin.prox(v, step), f.prox(v, step), atol=1e-10)


def test_powers_are_equal_only_with_the_same_exponent():
    assert len({Power(2), Power(2.0), Power(3), AbsPower(2), NormP(2), NormP(3)}) == 5


@pytest.mark.parametrize("p", [1.1, 1.5, 3, 20])
def test_a_warm_p_norm_follows_an_argument_that_jumps(p):
    f, rng = NormP(p), np.random.default_rng(0)
    step = rng.lognormal(size=(5, 6))
    prox = f.prox_with(step)
    for scale in 1.0, 1e30, 1e-3, 1.0, 1e8, 0.5:
        v = scale * rng.normal(size=step.shape)
        assert_allclose(prox(v) / scale, f.prox(v, step) / scale, atol=1e-9)


@pytest.mark.parametrize("shape", [(3, 500), (2000, 2)])
@pytest.mark.parametrize("decades", [0, 6, 20])
def test_the_threshold_of_the_maximum_agrees_with_sorting(shape, decades):
    rng = np.random.default_rng(decades)
    v, step = rng.normal(size=shape).round(1), 10 ** rng.uniform(-decades, decades, shape)

    def threshold(v):
        descending = np.argsort(-v, axis=0), np.arange(v.shape[1])
        weights = 1 / step[descending]
        return (((weights * v[descending]).cumsum(axis=0) - 1) / weights.cumsum(axis=0)).max(axis=0)

    assert_allclose(Max().prox(v, step), np.minimum(v, threshold(v)), rtol=1e-12, atol=1e-13)
    level = np.maximum(threshold(np.abs(v)), 0)
    assert_allclose(NormInf().prox(v, step), v.clip(-level, level), rtol=1e-12, atol=1e-13)


def test_values_keep_their_digits_where_they_are_small():
    z = np.linspace(-700, 700, 3001)[None]
    assert_allclose(Logistic().value(z), -log_expit(-z[0]), rtol=1e-14)
    pairs = np.array(np.meshgrid(*[[-1, 0, 1e-300, 1, 1 + 1e-12, 3, 1e300]] * 2)).reshape(2, -1)
    assert_allclose(RelativeEntropy().value(pairs), rel_entr(*pairs), rtol=1e-14)


@pytest.mark.parametrize("shape", [(1, 200), (2, 200), (7, 50), (8, 50), (128, 3), (1000, 2)])
def test_log_sum_exp_agrees_with_scipy_for_short_and_long_groups(shape):
    z = 300 * np.random.default_rng(0).normal(size=shape)
    value, gradient = LogSumExp().value_and_gradient(z)
    assert_allclose(value, logsumexp(z, axis=0), rtol=1e-14)
    assert_allclose(gradient, softmax(z, axis=0), rtol=1e-13, atol=1e-300)
    assert_array_equal(LogSumExp().value(z), value)
    assert_array_equal(LogSumExp().gradient(z), gradient)


def test_the_ascent_of_a_norm_projects_on_balls_and_checks_its_lengths():
    rng = np.random.default_rng(0)
    (y, z), (rate, radius) = rng.normal(size=(2, 3, 1100)), rng.lognormal(size=(2, 1100))
    ascent, moved = Norm2().ascent_with(np.tile(rate, (3, 1)), radius), y + rate * z
    assert_allclose(ascent(y, z), moved * np.minimum(radius / np.linalg.norm(moved, axis=0), 1), atol=1e-14)
    with pytest.raises(ValueError, match="entries"):
        ascent(y, z[:2])
