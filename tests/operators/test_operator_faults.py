"""What can be wrong with a user's operator, and what it is allowed to do."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import cvxpd

M = np.random.default_rng(0).standard_normal((6, 9))


def duck(matvec=M.__matmul__, rmatvec=M.T.__matmul__, shape=M.shape):
    return SimpleNamespace(shape=shape, matvec=matvec, rmatvec=rmatvec)


def lasso(A):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(cvxpd.operator(A) @ x - 1) + cp.norm1(x)), [cp.sum(x) <= 1]), x


FAULTS = {
    "a function": (np.fft.fft, TypeError, "has no matvec"),
    "no rmatvec": (duck(rmatvec=None), TypeError, "has no rmatvec"),
    "SciPy's without rmatvec": (LinearOperator(M.shape, M.__matmul__), TypeError, "has no rmatvec"),
    "no shape": (duck(shape=None), ValueError, "shape must be"),
    "empty": (duck(shape=(0, 9)), ValueError, "shape must be"),
    "short result": (duck(lambda x: (M @ x)[1:]), ValueError, "matvec must return 6 entries"),
    "image as result": (duck(rmatvec=lambda y: (M.T @ y).reshape(3, 3)), ValueError, "rmatvec must return 9 entries"),
    "short result in SciPy's": (LinearOperator((7, 9), M.__matmul__, dtype=float), ValueError, "map 9 entries to 7"),
    "no result": (duck(lambda x: None), TypeError, "returned None"),
    "NaN": (duck(lambda x: M @ x * np.nan), ValueError, "matvec returned NaN"),
    "Inf in the adjoint": (duck(rmatvec=lambda y: M.T @ y + np.inf), ValueError, "rmatvec returned NaN or Inf"),
    "affine": (duck(lambda x: M @ x + 1), ValueError, r"not linear: matvec\(0\)"),
    "absolute value": (duck(lambda x: np.abs(M @ x)), ValueError, "not linear"),
    "clipped": (duck(lambda x: np.clip(M @ x, -255, 255)), ValueError, "not linear"),
    "adjoint scaled": (duck(rmatvec=lambda y: 1.001 * M.T @ y), ValueError, "not the adjoint"),
    "inverse": (duck(np.fft.fft, np.fft.ifft, (8, 8)), ValueError, "not the adjoint"),
    "no conjugate": (duck(lambda x: 1j * M @ x, lambda y: 1j * M.T @ y), ValueError, "not the adjoint"),
    "one edge": (duck(lambda x: x, lambda y: np.r_[0, y[1:]], (10**5, 10**5)), ValueError, "not the adjoint"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_at_once(name):
    A, error, message = FAULTS[name]
    with pytest.raises(error, match=message):
        cvxpd.operator(A)


@pytest.mark.parametrize("shape", [(), (6,), (3, 3), (9, 2, 2)])
def test_an_argument_of_the_wrong_shape(shape):
    with pytest.raises(ValueError, match="takes a vector of 9 entries"):
        cvxpd.operator(duck()) @ cp.Variable(shape)


def test_misspelt_products():
    with pytest.raises(TypeError, match="Add brackets"):
        cp.Parameter() * cvxpd.operator(duck()) @ cp.Variable(9)
    with pytest.raises(TypeError, match="applied with @"):
        cvxpd.operator(duck()) * cp.Variable(9)


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (ZeroDivisionError("mine"), ZeroDivisionError, "mine"),
        (ValueError("mine"), ValueError, "mine"),
        (np.linalg.LinAlgError("mine"), RuntimeError, "matvec raised LinAlgError.*mine"),
        (None, ValueError, "matvec returned NaN"),
    ],
)
@pytest.mark.parametrize("sound_calls", [0, 15])
def test_a_failure_during_a_solve_reaches_the_user_and_changes_nothing(fault, error, message, sound_calls):
    left = [np.inf]

    def matvec(x):
        left[0] -= 1
        if left[0] < 0 and fault:
            raise fault
        return M @ x * (np.nan if left[0] < 0 else 1)

    problem, x = lasso(duck(matvec))
    value = problem.solve(solver="PDHOMOTOPY")
    before, dual, left[0] = x.value.copy(), problem.constraints[0].dual_value, sound_calls
    with pytest.raises(error, match=message):
        problem.solve(solver="PDHOMOTOPY", warm_start=False)
    assert np.array_equal(x.value, before) and (problem.value, problem.constraints[0].dual_value) == (value, dual)
    left[0] = np.inf
    assert problem.solve(solver="PDHOMOTOPY") == pytest.approx(value, rel=1e-4)


def test_buffers_and_arguments_may_be_reused():
    def untidy(matrix, buffer):
        def product(v):
            np.matmul(matrix, v, out=buffer)
            v[:] = np.nan
            return buffer

        return product

    problem, x = lasso(duck(untidy(M, np.empty(6)), untidy(M.T, np.empty(9))))
    assert problem.solve(solver="PDHOMOTOPY") == lasso(duck())[0].solve(solver="PDHOMOTOPY")
    assert problem.objective.value == pytest.approx(problem.value) and np.isfinite(x.value).all()


def test_an_operator_may_return_its_argument():
    problem, x = lasso(duck(lambda x: x, lambda y: y, (4, 4)))
    problem.solve(solver="PDHOMOTOPY")
    assert x.value == pytest.approx(np.full(4, 0.25), abs=1e-4)


def test_single_precision_and_zero_are_accepted():
    single = M.astype(np.float32)
    A = duck(lambda x: single @ x.astype(np.float32), lambda y: single.T @ y.astype(np.float32))
    assert lasso(A)[0].solve(solver="PDHOMOTOPY") == pytest.approx(lasso(duck())[0].solve(solver="CLARABEL"), rel=1e-4)
    assert lasso(np.zeros((6, 9)))[0].solve(solver="PDHOMOTOPY") == pytest.approx(6, rel=1e-4)


def test_another_solver_refuses_a_large_operator_before_any_product():
    calls = []
    problem, _ = lasso(duck(lambda x: calls.append(1) or x, lambda y: calls.append(1) or y, (5000, 5000)))
    calls.clear()
    with pytest.raises(cp.SolverError, match=r"5000 x 5000 matrix.*PDHOMOTOPY"):
        problem.solve(solver="SCS")
    assert not calls
