"""The products of a form's matrices with a point, which the stopping test, ADMM and polishing all ask for."""

from cython.cimports.cvxpd.core.c import Vector, Void
from cython.cimports.cvxpd.core.vectors import add_multiple, copy, equal

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.block_matrix import BlockMatrix


class Images(Storage):
    """rows = Kx + offset, Px and Ky = K'y, for the x and the y that were last set. Setting the same again is free."""

    def __init__(self, K: BlockMatrix, offset: Array, P: BlockMatrix | None) -> None:
        self.m, self.n = K.shape
        if P is not None and P.shape != (self.n, self.n):
            raise ValueError(f"A quadratic of {self.n} variables cannot have a matrix of shape {P.shape}.")
        self.K, self.K_transposed, self.P = K.products, K.T.products, None if P is None else P.products
        self.offset, self.rows = self.hold(offset, self.m), self.new_scratch(self.m)
        self.Ky, self.Px = self.new_vector(self.n), self.new_vector(self.n)
        self._x, self._y = self.new_scratch(self.n), self.new_scratch(self.m)
        self._has_x = self._has_y = False

    def set_x(self, x: Vector) -> Void:
        if not (self._has_x and equal(x, self._x, self.n)):
            self._has_x = False  # In case a product raises.
            self.K.multiply(x, self.rows)
            add_multiple(1.0, self.offset, self.rows, self.m)
            if self.P is not None:
                self.P.multiply(x, self.Px)
            copy(x, self._x, self.n)
            self._has_x = True

    def set_y(self, y: Vector) -> Void:
        if not (self._has_y and equal(y, self._y, self.m)):
            self._has_y = False
            self.K_transposed.multiply(y, self.Ky)
            copy(y, self._y, self.m)
            self._has_y = True
