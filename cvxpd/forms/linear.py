"""The linear form: a separable function of u = (x, z) over X, subject to Au = b."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpd.forms.images import Images
from cvxpd.forms.point import Point
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property

#: A weight or step so small that only a function's domain is left of it.
NEGLIGIBLE = 1e-40


@dataclass(eq=False)
class LinearForm:
    """Minimise f(x) + x'Px/2 + h(z) + constant subject to z = Kx + offset.

    In the papers' terms A = [K, -I] and b = -offset, and X is the domain of f and h. An equation is a row whose z
    has equal bounds. It is never changed.
    """

    f: Separable
    h: Separable
    K: BlockMatrix
    offset: Array
    P: BlockMatrix | None = None
    constant: float = 0.0

    def __post_init__(self) -> None:
        self.n, self.m = self.f.size, self.h.size

    @property
    def is_explicit(self) -> bool:
        """Whether K and P can be written out."""
        return self.K.is_explicit and (self.P is None or self.P.is_explicit)

    @cached_property
    def joint(self) -> Separable:
        """f and h as one function of u."""
        return self.f.followed_by(self.h)

    @cached_property
    def _shifted(self) -> bool:
        return bool(self.offset.any())

    @cached_property
    def equations(self) -> Array:
        """Marks the rows that are equations."""
        return self.h.fixed

    @cached_property
    def constraint_rows(self) -> Array:
        """Marks the rows on which h can be infinite."""
        return self.h.constrained

    @cached_property
    def is_feasibility_problem(self) -> bool:
        """Whether the objective is constant, so that any feasible point is optimal with no multipliers."""
        return self.P is None and self.f.is_indicator and self.h.is_indicator

    @cached_property
    def only_smooth_rows(self) -> bool:
        """Whether the rows and P make up a smooth objective, and there is one."""
        smooth = not self.h.has_bounds and all(block.function.smooth for block in self.h.blocks)
        return smooth and bool(self.m or self.P)

    @cached_property
    def compact(self) -> bool:
        """Whether the sets on x bound it, together with rows like sum(x) <= 1 on variables that have lower bounds."""
        bounded = self.f.covered(lambda block: block.function.bounded)
        floored = self.f.lower > -np.inf
        floored |= self.f.covered(lambda block: block.function.elementwise and not block.function.finite)
        bounded |= floored & (self.f.upper < np.inf)
        if bounded.all() or not (bounded | floored).all():
            return bool(bounded.all())
        sparse = self.K.sparse
        row_of_entry, in_blocks = np.repeat(np.arange(self.m), np.diff(sparse.indptr)), np.zeros(self.m, bool)
        for block in self.K.blocks:
            in_blocks[block.rows] = True
        positive = np.bincount(row_of_entry, sparse.data > 0, self.m) > 0
        negative = np.bincount(row_of_entry, sparse.data < 0, self.m) > 0
        closing = ~in_blocks & ((~negative & (self.h.upper < np.inf)) | (~positive & (self.h.lower > -np.inf)))
        bounded[sparse.indices[closing[row_of_entry] & (sparse.data != 0)]] = True
        return bool(bounded.all())

    def has_structure_of(self, other: "LinearForm") -> bool:
        """Whether the two differ only in numbers, so that one plan and one set of penalties suit both."""
        return (
            (self.K is other.K or self.K.has_pattern_of(other.K))
            and (self.P is other.P or bool(self.P and other.P and self.P.has_pattern_of(other.P)))
            and (self.f is other.f or self.f.has_structure_of(other.f))
            and (self.h is other.h or self.h.has_structure_of(other.h))
        )

    def rows(self, x: Array) -> Array:
        rows = self.K.apply(x)
        if self._shifted:
            rows += self.offset
        return rows

    @cached_property
    def images(self) -> Images:
        return Images(self.K, self.offset, self.P)

    def into_domain(self, x: Array, steps: Array) -> Array:
        """x projected onto X, with any steps that the prox of f accepts."""
        return _domain(self.f).prox(steps)(x)

    def at(self, x: Array) -> Point:
        """A starting point with no multipliers."""
        return Point(x, self.rows(x) if x.any() else self.offset.copy(), np.zeros(self.n), np.zeros(self.m))

    def without_objective(self) -> "LinearForm":
        """The feasibility problem: the same constraints and domains, with a zero objective."""
        return LinearForm(_domain(self.f), _domain(self.h), self.K, self.offset)

    def on_variables(self, block: Block) -> Block | None:
        """A block of h as a block on x, if each of its rows picks one variable."""
        sparse = self.K.sparse.array
        picks = np.diff(sparse.indptr) == 1
        for matrix_block in self.K.blocks:
            picks[matrix_block.rows] = False
        if not picks[block.index].all():
            return None
        entry, scale = sparse.indptr[block.index], 1.0 if block.scale is None else block.scale
        index, shift = sparse.indices[entry].astype(np.intp), block.argument(self.offset)
        return Block(block.function, index, block.weight, scale * sparse.data[entry], shift)

    def on_columns(self, columns: Array) -> "LinearForm":
        """The problem, up to a constant, with every other variable held at zero. There must be no P."""
        return LinearForm(self.f.only(columns), self.h, self.K.columns(columns), self.offset)

    def split(self) -> "LinearForm":
        """The same problem with z among the variables, so that every row is an equation."""
        K = BlockMatrix(sp.hstack([self.K.sparse.array, -sp.eye_array(self.m)], format="csr"), self.K.blocks)
        P = self.P
        if P is not None:
            P = BlockMatrix(sp.block_diag([P.sparse.array, sp.csr_array((self.m, self.m))], format="csr"), P.blocks)
        equations = Separable.zero(self.m).replace(lower=-self.offset, upper=-self.offset)
        return LinearForm(self.joint, equations, K, np.zeros(self.m), P, self.constant)


def _domain(function: Separable) -> Separable:
    """The indicator of the function's domain, up to terms with negligible weights."""
    blocks = tuple(
        block if block.function.is_set else block.replace(weight=np.full_like(block.weight, NEGLIGIBLE))
        for block in function.blocks
        if not block.function.finite
    )
    return Separable.zero(function.size).replace(lower=function.lower, upper=function.upper, blocks=blocks)
