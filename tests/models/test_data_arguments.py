"""Atoms on constants and Parameters, dense and sparse."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_table import ATOMS
from data_arguments import KINDS, ON_DATA, Argument, value_of
from reference import form_of, solve

from cvxpd.canon.reading.constants import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", ON_DATA)
def test_atom_of_data_has_its_value_and_shape(name):
    rng = np.random.default_rng(0)
    for kind in KINDS:
        argument = Argument(name, kind, rng)
        expression = ATOMS[name][1](argument.leaf)
        y = cp.Variable(expression.shape)
        problem = cp.Problem(cp.Minimize(0), [y == -expression])
        for _ in range(2):
            solve(problem)
            np.testing.assert_allclose(-y.value, value_of(name, argument.numbers), atol=1e-9, err_msg=kind)
            argument.change(rng)


def test_upper_triangle_of_a_parameter_is_a_column():
    x, triangle = cp.Variable(), cp.upper_tri(cp.Parameter((3, 3), value=np.arange(9.0).reshape(3, 3)))
    bound = cp.sum(cp.multiply(triangle, np.array([[1.0], [2.0], [3.0]])))
    assert solve(cp.Problem(cp.Minimize(x), [x >= bound])).value == pytest.approx(20)


@pytest.mark.parametrize(
    "use",
    [
        lambda S: -S.T @ S + S,
        lambda S: cp.vstack([cp.hstack([S, S]), cp.hstack([cp.abs(S), S])]),
        lambda S: cp.psd_wrap(S / 2)[::-1, 1:],
        lambda S: cp.multiply(S, np.arange(50.0)),
    ],
)
def test_sparse_values_stay_sparse(use):
    matrix = sp.diags_array([np.arange(50.0), -np.ones(49)], offsets=[0, 1], format="csr")
    value = Snapshot().evaluate(use(cp.Constant(matrix)), set())
    assert sp.issparse(value)
    np.testing.assert_allclose(value.toarray(), use(cp.Constant(matrix.toarray())).value)


def test_support_function_of_a_constant_is_refused():
    x, y = cp.Variable(), cp.Variable(2)
    with pytest.raises(cp.SolverError, match="suppfunc of a constant"):
        form_of(cp.Problem(cp.Minimize(x), [x >= cp.suppfunc(y, [cp.norm(y) <= 1])(np.ones(2))]))
