"""Different ways to write one model reach the same form."""

import cvxpy as cp
import numpy as np
import pytest
from reference import form_of

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(7, 6)), rng.normal(size=7), rng.uniform(1, 2, 6)
x = cp.Variable(6)
X, r = cp.reshape(x, (3, 2), order="C"), A @ x - b

#: Each list holds spellings of one objective, or of one list of constraints.
SPELLINGS = {
    "squares": [
        cp.sum_squares(r),
        cp.sum(cp.square(r)),
        cp.norm(r) ** 2,
        cp.sum(cp.abs(r) ** 2),
        cp.quad_over_lin(r, 2) * 2,
        cp.quad_form(r, np.eye(7)),
        sum(cp.square(A[i] @ x - b[i]) for i in range(7)),
    ],
    "weighted squares": [w @ x**2, cp.sum_squares(cp.multiply(w**0.5, x)), cp.quad_form(x, np.diag(w))],
    "squares of a matrix": [cp.sum_squares(X), cp.norm(X, "fro") ** 2, cp.sum_squares(cp.norm(X, axis=0))],
    "absolute values": [cp.norm1(r), cp.norm(r, 1), cp.sum(cp.abs(r)), 7 * cp.mean(cp.abs(r)), sum(map(cp.abs, r))],
    "hinge": [cp.sum(cp.pos(r)), cp.sum(cp.maximum(0, r)), cp.sum(cp.neg(-r)), -cp.sum(cp.minimum(-r, 0))],
    "squared hinge": [
        cp.sum_squares(cp.pos(r)),
        cp.sum(cp.square(cp.neg(-r))),
        cp.sum(cp.maximum(0, r) ** 2),
        cp.sum_squares(cp.minimum(-r, 0)),
        cp.norm(cp.pos(r)) ** 2,
        cp.sum_squares(2 * cp.pos(r)) / 4,
    ],
    "group norms": [cp.sum(cp.norm(X, axis=1)), cp.mixed_norm(X, 2, 1), sum(cp.norm(x[i : i + 2]) for i in (0, 2, 4))],
    "largest magnitude": [cp.norm_inf(r), cp.max(cp.abs(r)), cp.norm(r, "inf")],
    "largest entry": [cp.max(r), -cp.min(-r), cp.maximum(*r)],
    "variation": [cp.tv(x), cp.norm1(cp.diff(x)), sum(cp.abs(x[i + 1] - x[i]) for i in range(5))],
    "entropy": [-cp.sum(cp.entr(x)), cp.sum(cp.rel_entr(x, 1)), cp.sum(cp.kl_div(x, 1)) + cp.sum(x) - 6],
    "logarithms": [-cp.sum(cp.log(1 + x)), -cp.sum(cp.log1p(x))],
    "ball": [[cp.norm(x) <= 2], [cp.sum_squares(x) <= 4], [cp.norm(x) ** 2 <= 4], [1 - cp.norm(x) / 2 >= 0]],
    "ball on rows": [[cp.norm(r) <= 2], [cp.sum(cp.square(r)) <= 4]],
    "box": [[x >= -2, x <= 2], [cp.abs(x) <= 2], [cp.norm_inf(x) <= 2], [cp.max(x) <= 2, cp.min(x) >= -2]],
    "l1 ball": [[cp.norm1(x) <= 2], [sum(map(cp.abs, x)) <= 2]],
    "equations": [[A[:3] @ x == b[:3]], [A[i] @ x == b[i] for i in range(3)]],
}


def outline(form):
    """The functions and where they sit, and numbers that tell forms apart: the matrix, a prox and a value."""
    u = form.joint.prox(np.ones(form.n + form.m))(3 * np.cos(np.arange(form.n + form.m)))
    blocks = [[(block.function.name, block.index.shape) for block in part.blocks] for part in (form.f, form.h)]
    numbers = [form.K.toarray().ravel(), form.offset, u, [form.joint.value(u) + form.constant]]
    return (form.n, form.m, form.P, blocks), np.concatenate(numbers)


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_reach_one_form(name):
    problems = [
        cp.Problem(cp.Minimize(w @ x), spelling) if isinstance(spelling, list) else cp.Problem(cp.Minimize(spelling))
        for spelling in SPELLINGS[name]
    ]
    (structure, numbers), *others = (outline(form_of(problem)) for problem in problems)
    assert structure[0] == x.size
    for other_structure, other_numbers in others:
        assert other_structure == structure
        np.testing.assert_allclose(other_numbers, numbers, atol=1e-10)


def test_attributes_reach_the_form_of_their_constraints():
    for attributes, constraints in [({"nonneg": True}, [x >= 0]), ({"bounds": [-1, w]}, [x >= -1, x <= w])]:
        declared = outline(form_of(cp.Problem(cp.Minimize(w @ cp.Variable(6, **attributes)))))
        written = outline(form_of(cp.Problem(cp.Minimize(w @ x), constraints)))
        assert declared[0] == written[0]
        np.testing.assert_array_equal(declared[1], written[1])


def test_dense_data_stays_dense():
    matrix, y = rng.normal(size=(90, 70)), cp.Variable(70)
    K = form_of(cp.Problem(cp.Minimize(cp.norm1(2 * (matrix @ y) - 1)))).K
    assert K.sparse.array.nnz == 0
    assert K.blocks[0].operator.array.shape == matrix.shape
