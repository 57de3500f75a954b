"""A gradient too large to write out, which CVXPY's chain rule can multiply and add as it does sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxpd.linalg.arrays import Array


class Jacobian(LinearOperator):
    def __init__(self, inner: LinearOperator) -> None:
        super().__init__(float, inner.shape)
        self._inner = inner

    def _matvec(self, x: Array) -> Array:
        return self._inner.matvec(x.ravel())

    def _rmatvec(self, y: Array) -> Array:
        return self._inner.rmatvec(y.ravel())

    def __matmul__(self, other: Any) -> Any:
        """The gradient of a scalar is a single column, and is written out."""
        if not sp.issparse(other):
            return super().__matmul__(other)
        if other.shape[1] == 1:
            return sp.csc_array(self.matvec(other.toarray()))
        return Jacobian(self._inner @ aslinearoperator(other))

    def __rmatmul__(self, other: Any) -> Any:
        return Jacobian(aslinearoperator(other) @ self._inner) if sp.issparse(other) else super().__rmatmul__(other)

    def dot(self, other: Any) -> Any:
        product = super().dot(other)
        return product if isinstance(product, np.ndarray) else Jacobian(product)

    def __add__(self, other: Any) -> "Jacobian":
        return Jacobian(self._inner + aslinearoperator(other))

    __radd__ = __add__
