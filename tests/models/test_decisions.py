"""An earlier shaping is used exactly while a fresh one would decide the same, whatever values the Parameters take."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpd.backend.preparation import Prepared

pytestmark = pytest.mark.filterwarnings("ignore")

N = 4
A = np.random.default_rng(0).normal(size=(5, N))
#: For each role of a Parameter, the values that make a decision turn. Few and round, so that coincidences are common.
SPECIAL = {
    "signed": [0.0, 1.0, -1.0, 2.0, -2.0],
    "weight": [0.0, 1.0, 1.0, 2.0],
    "shift": [0.0, 1.0, -1.0, 1e12],
    "bound": [0.0, 1.0, -1.0, 2.0, np.inf],
}

#: Terms of the objective and constraints in a maker of Parameters p and two variables.
TERMS = [
    lambda p, x, y: p("signed", N) @ x + p("shift"),
    lambda p, x, y: p("weight") * cp.norm1(x - p("shift", N)),
    lambda p, x, y: p("weight", N) @ cp.abs(cp.multiply(p("signed", N), y)),
    lambda p, x, y: p("weight") * cp.sum_squares(cp.multiply(p("signed", N), x) - p("shift", N)),
    lambda p, x, y: p("weight", N) @ cp.square(y - p("shift")),
    lambda p, x, y: p("weight") * cp.sum_squares(p("signed", 2, N) @ x - p("shift", 2)),
    lambda p, x, y: p("weight") * cp.norm(x - p("shift")),
    lambda p, x, y: cp.norm(cp.multiply(p("signed", N), y)) + p("weight") * cp.norm(y),
    lambda p, x, y: -p("weight", N) @ cp.log(p("signed") * x + p("shift", N)),
    lambda p, x, y: -p("weight") * cp.sum(cp.entr(y)),
    lambda p, x, y: p("weight") * cp.norm1(y[1:] - p("signed") * y[:-1] + p("shift")),
    lambda p, x, y: p("weight", N - 1) @ cp.abs(cp.diff(y)),
    lambda p, x, y: p("weight") * cp.quad_form(x - p("shift", N), A.T @ A),
    lambda p, x, y: cp.sum(cp.huber(A @ x - p("shift", 5), p("weight"))),
    lambda p, x, y: p("weight") * cp.max(p("signed", 2, N) @ y),
]
LIMITS = [
    lambda p, x, y: x <= p("bound", N),
    lambda p, x, y: -y <= p("bound"),
    lambda p, x, y: cp.multiply(p("signed", N), x) <= p("bound", N),
    lambda p, x, y: p("signed", 3, 2) @ x[:2] <= p("bound", 3),
    lambda p, x, y: p("signed") * cp.sum(x) + p("signed") * cp.sum(y) == p("shift"),
    lambda p, x, y: p("weight") * cp.abs(x - p("shift", N)) + p("signed") * x <= p("bound"),
    lambda p, x, y: cp.norm(x - p("shift")) <= p("bound"),
    lambda p, x, y: p("weight") * cp.norm(A @ y) <= p("signed") * x[0] + p("bound"),
    lambda p, x, y: p("weight", N) @ cp.square(y) <= p("bound"),
    lambda p, x, y: p("weight") * cp.norm1(x) + cp.sum(cp.exp(p("signed") * y)) <= p("bound"),
    lambda p, x, y: cp.SOC(p("signed") * x[0] + p("shift"), y - p("shift", N)),
]


class Data:
    def __init__(self, seed):
        self.rng, self.roles = np.random.default_rng(seed), []

    def __call__(self, role, *shape):
        self.roles.append((cp.Parameter(shape, nonneg=role == "weight"), role))
        self.draw(*self.roles[-1])
        return self.roles[-1][0]

    def draw(self, parameter, role):
        """Ordinary values, special ones, or one special value throughout."""
        rng, shape = self.rng, parameter.shape
        ordinary = rng.uniform(0.5, 2, shape) * (rng.choice([-1, 1], shape) if role in ("signed", "shift") else 1)
        special = rng.choice(SPECIAL[role], shape if rng.random() < 0.5 else ())
        parameter.save_value(np.where(rng.random(shape) < rng.choice([0, 0.3, 1]), special, ordinary))

    def change(self):
        for number in self.rng.choice(len(self.roles), self.rng.integers(1, 3)):
            self.draw(*self.roles[number])


def drawn(seed):
    data, x, y = Data(seed), cp.Variable(N), cp.Variable(N)
    terms = [TERMS[k](data, x, y) for k in (seed % len(TERMS), *data.rng.choice(len(TERMS), seed % 3))]
    limits = [LIMITS[k](data, x, y) for k in data.rng.choice(len(LIMITS), seed % 4)]
    return cp.Problem(cp.Minimize(sum(terms)), limits), data


def contents(part):
    """Any part of a form as nested lists, which are equal if the parts are."""
    names = {
        "LinearForm": "f h K P offset constant",
        "Separable": "cost curvature centre lower upper blocks",
        "Block": "function index weight scale shift uniform",
        "BlockMatrix": "sparse blocks",
        "Sparse": "shape indptr indices data",
        "Sublevel": "members owners bound",
        "NormInBall": "radius",
        "TotalVariation": "penalties",
    }.get(type(part).__name__)
    if names:
        return [contents(getattr(part, name)) for name in names.split()]
    return list(map(contents, part)) if isinstance(part, tuple) else part.tolist() if hasattr(part, "tolist") else part


def parts(form):
    """The objects that the engine compares by identity, by name."""
    found = {name: getattr(form, name) for name in ("f", "h", "K", "P", "offset")}
    for name in "fh":
        found |= {(name, key): getattr(found[name], key) for key in ("cost", "curvature", "centre", "lower", "upper")}
        for number, block in enumerate(found[name].blocks):
            found |= {(name, number): block, (name, number, "index"): block.index}
    return found


@pytest.mark.parametrize("seed", range(120))
def test_followed_form_is_the_fresh_one_and_shares_what_is_unchanged(seed):
    problem, data = drawn(seed)
    prepared = Prepared(problem)
    history = [(prepared.compiled.form, contents(prepared.compiled.form))]
    for _ in range(10):
        data.change()
        before, prepared = parts(prepared.compiled.form), prepared.refreshed()
        form = prepared.compiled.form
        history.append((form, contents(form)))
        assert contents(form) == contents(Prepared(problem).compiled.form)
        for name, part in parts(form).items():
            if name in before and contents(part) == contents(before[name]):
                assert part is before[name], name
    assert all(contents(form) == at_first for form, at_first in history)


@pytest.mark.parametrize("number", range(len(TERMS)))
def test_small_changes_need_no_new_shaping(number):
    data, x, y = Data(number), cp.Variable(N), cp.Variable(N)
    problem = cp.Problem(cp.Minimize(TERMS[number](data, x, y)), [LIMITS[number % len(LIMITS)](data, x, y)])
    for parameter, _ in data.roles:
        parameter.value = data.rng.uniform(0.5, 2, parameter.shape)
    prepared = Prepared(problem)
    for parameter, _ in data.roles:
        parameter.value = 1.01 * parameter.value
        assert prepared.refreshed().compiled.assembly.placement is prepared.compiled.assembly.placement
