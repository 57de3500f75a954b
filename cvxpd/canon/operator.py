"""`cvxpd.operator` and its atom. Pickles of problems name this module, `Source` and `OperatorProduct`."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from operator import matmul, mul
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.lin_ops import lin_utils
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.linalg.operators.callbacks import Callbacks
from cvxpd.linalg.operators.implicit import Implicit
from cvxpd.linalg.operators.jacobian import Jacobian
from cvxpd.linalg.spectrum import Map
from cvxpd.linalg.validation import check_structure

#: The most entries, zero or not, of a matrix that is written out for another solver or for a gradient.
SMALL = 10_000_000


def operator(A: Any) -> "Factor":
    """A linear map without a matrix, for use as `operator(A) @ x`.

    `A` is a SciPy LinearOperator, a PyLops operator, or anything else with `shape`, `matvec` and `rmatvec`. It may be
    real or complex. A few random products check here that it is linear and that `rmatvec` is its adjoint.
    """
    if isinstance(A, Factor):
        return A
    if (isinstance(A, np.ndarray) or sp.issparse(A)) and A.ndim == 2:
        A = aslinearoperator(A)
    if missing := [name for name in ("matvec", "rmatvec") if not callable(getattr(A, name, None))]:
        raise TypeError(
            f"An operator needs matvec and its adjoint rmatvec, but this {type(A).__name__} has no {missing[0]}. "
            "Wrap your functions in scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)."
        )
    shape = getattr(A, "shape", None)
    if not isinstance(shape, tuple | list) or [isinstance(k, int | np.integer) and k > 0 for k in shape] != [True] * 2:
        raise ValueError(f"An operator's shape must be two positive integers, its rows and columns, not {shape!r}.")
    source = Source(A)
    source.callbacks(takes_complex=False)
    return Factor((int(shape[0]), int(shape[1])), (source.times,))


class Factor:
    """What stands to the left of `@ x`: operators, matrices and numbers, applied from right to left."""

    __array_ufunc__ = None  # So NumPy leaves `array @ factor` to this class.

    def __init__(self, shape: tuple[int, int], steps: tuple[Callable[[cp.Expression], cp.Expression], ...]) -> None:
        self.shape, self._steps = shape, steps

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} operator>"

    def __matmul__(self, other: Any) -> Any:
        if sp.issparse(other):
            check_structure(other)
        other = other if isinstance(other, Factor) else cp.Expression.cast_to_const(other)
        if len(other.shape) not in (1, 2) or other.shape[0] != self.shape[1] or 0 in other.shape:
            raise ValueError(
                f"An operator of shape {self.shape} takes a vector of {self.shape[1]} entries or a matrix with as many "
                f"rows, not shape {other.shape}. Flatten an image first, as in cp.vec(X, order='C')."
            )
        if isinstance(other, Factor):
            return Factor((self.shape[0], other.shape[1]), self._steps + other._steps)
        for step in reversed(self._steps):
            other = step(other)
        return other

    def __rmatmul__(self, other: Any) -> "Factor":
        if sp.issparse(other):
            check_structure(other)
        matrix = cp.Constant(other)
        if matrix.ndim != 2 or matrix.shape[1] != self.shape[0]:
            raise ValueError(f"Shape {matrix.shape} cannot multiply {self!r}. For a vector c, write c @ (A @ x).")
        return Factor((matrix.shape[0], self.shape[1]), (partial(matmul, matrix), *self._steps))

    def __mul__(self, number: Any) -> "Factor":
        if not isinstance(number, Number):
            raise TypeError("An operator is applied with @, and * takes only a number.")
        return Factor(self.shape, (partial(mul, number), *self._steps))

    __rmul__ = __mul__

    def __float__(self) -> float:
        """CVXPY asks for this when one of its expressions stands to the left."""
        raise TypeError("An operator is not an expression until it is applied. Add brackets, as in gain * (A @ x).")

    def __neg__(self) -> "Factor":
        return self * -1.0


class Source:
    """The user's object, with what has been learnt about it. A copy or a pickle holds the object alone."""

    def __init__(self, A: Any) -> None:
        self._A, self._callbacks = A, dict[bool, Callbacks]()

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Source, (self._A,)

    def callbacks(self, takes_complex: bool) -> Callbacks:
        if takes_complex not in self._callbacks:
            self.check()
            self._callbacks[takes_complex] = Callbacks(self._A, takes_complex)
        return self._callbacks[takes_complex]

    def check(self) -> None:
        """Raises ValueError if the object wraps a malformed sparse matrix. SciPy's product checks no index."""
        if isinstance(self._A, LinearOperator) and sp.issparse(matrix := getattr(self._A, "A", None)):
            check_structure(matrix, "The operator's matrix")

    def times(self, x: cp.Expression) -> cp.Expression:
        """The expression A @ x. The atom is real, so CVXPY's atoms split a complex x and join a complex result."""
        if takes_complex := x.is_complex():
            if not self.callbacks(False).knows_complex:
                return self.times(cp.real(x)) + 1j * self.times(cp.imag(x))
            x = (cp.hstack if x.ndim == 1 else cp.vstack)([cp.real(x), cp.imag(x)])
        y = OperatorProduct(x, self, takes_complex)
        half = y.shape[0] // 2
        return y[:half] + 1j * y[half:] if y.callbacks.gives_complex else y


class OperatorProduct(AffAtom):
    """The real map of some `Callbacks`, applied to a vector or to each column of a matrix."""

    def __init__(self, x: cp.Expression, source: Source, takes_complex: bool) -> None:
        self.source, self.takes_complex = source, takes_complex
        super().__init__(x)

    @property
    def callbacks(self) -> Callbacks:
        return self.source.callbacks(self.takes_complex)

    def get_data(self) -> list[Any]:
        return [self.source, self.takes_complex]

    def name(self) -> str:
        return f"operator({self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.callbacks.shape[0], *self.args[0].shape[1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Matrix]) -> Array:
        return self.implicit().apply(np.ravel(as_array(values[0])).real).reshape(self.shape)

    def implicit(self, order: str = "C") -> Implicit:
        """The map from the flattened argument to the flattened result."""
        self.source.check()
        callbacks, copies = self.callbacks, self.size // self.shape[0]
        forward = partial(_by_columns, callbacks.forward, copies, order)
        adjoint = partial(_by_columns, callbacks.adjoint, copies, order)
        return Implicit(forward, adjoint, (self.size, self.args[0].size))

    def graph_implementation(self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None) -> tuple[Any, list]:
        m, n = self.callbacks.shape
        if m * n > SMALL:
            raise cp.SolverError(
                f"This solver needs the operator as a {m} x {n} matrix, but the limit is {SMALL:,} entries. "
                "Use solver='PDHOMOTOPY', which needs only products, or try a smaller instance."
            )
        return lin_utils.mul_expr(lin_utils.create_const(self._matrix(), (m, n), sparse=True), arg_objs[0], shape), []

    def _grad(self, values: list[Matrix]) -> list[Any]:
        """CVXPY's gradient is the transposed Jacobian, between arrays flattened in Fortran order."""
        if self.size * self.callbacks.shape[1] <= SMALL:
            return [sp.kron(sp.eye_array(self.size // self.shape[0]), self._matrix().T, format="csc")]
        K = self.implicit("F")
        return [Jacobian(LinearOperator(K.T.shape, K.T.apply, K.apply, dtype=float))]

    def _matrix(self) -> Matrix:
        """The operator as a sparse matrix, from one product for each row or each column, whichever are fewer."""
        callbacks = self.callbacks
        m, n = callbacks.shape
        if m < n:
            return sp.csc_array(np.array([callbacks.adjoint(np.eye(1, m, i)[0]) for i in range(m)]))
        return sp.csc_array(np.array([callbacks.forward(np.eye(1, n, j)[0]) for j in range(n)]).T)


def _by_columns(product: Map, copies: int, order: Any, flat: Array) -> Array:
    if copies == 1:
        return product(flat.ravel())
    return np.column_stack([product(column) for column in flat.reshape((-1, copies), order=order).T]).ravel(order)
