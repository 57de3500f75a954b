"""The ways to hand CVXPY the same numbers, and the value that an atom should have on them."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from atom_table import ATOMS

KINDS = "constant", "sparse constant", "Parameter", "sparse Parameter", "diagonal Parameter"
#: The atoms that bring no variables of their own, and so are constant on a constant.
ON_DATA = [name for name in ATOMS if not name.startswith(("perspective", "suppfunc", "partial_opt", "indicator"))]


def value_of(name, numbers):
    """The atom's value as if its argument were a variable, in the atom's own shape. None outside its domain."""
    expression = ATOMS[name][1](cp.Variable(numbers.shape, value=numbers))
    with np.errstate(all="ignore"):
        value = np.reshape(expression.value, expression.shape, order="F").real
        inside = name != "power 0" and all(np.all(limit.violation() <= 0) for limit in expression.domain)
    return value if name == "power 0" or (inside and np.isfinite(value).all()) else None


class Argument:
    """Data of one kind for an atom, with entries near one, and zeros where the kind and the atom's domain allow."""

    def __init__(self, name, kind, rng):
        self.name, shape = name, ATOMS[name][0]
        self.pattern = np.ones(shape, bool)
        if kind == "diagonal Parameter" and shape == (4, 4):
            self.pattern = np.eye(4, dtype=bool)
        elif kind not in ("constant", "Parameter"):
            self.pattern = rng.permutation(np.arange(self.pattern.size) % 2 == 0).reshape(shape)
        if name in ON_DATA and value_of(name, 1.0 * self.pattern) is None:
            self.pattern = np.ones(shape, bool)
        self.numbers = self.pattern * rng.uniform(0.8, 1.2, shape)
        if "constant" in kind:
            self.leaf = cp.Constant(
                sp.csr_array(self.numbers) if "sparse" in kind and len(shape) == 2 else self.numbers
            )
        elif kind == "Parameter":
            self.leaf = cp.Parameter(shape)
        elif np.array_equal(self.pattern, np.eye(4)):
            self.leaf = cp.Parameter(shape, diag=True)
        else:
            self.leaf = cp.Parameter(shape, sparsity=self.pattern.nonzero())
        self.change(rng)

    def change(self, rng):
        """Give a Parameter new values."""
        if isinstance(self.leaf, cp.Parameter):
            self.numbers = self.pattern * rng.uniform(0.8, 1.2, self.leaf.shape)
            if self.leaf.sparse_idx is not None:
                self.leaf.value_sparse = sp.coo_array(self.numbers)
            else:
                self.leaf.value = sp.dia_array(self.numbers) if self.leaf.is_diag() else self.numbers
