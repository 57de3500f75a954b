"""Making a pair (v, w) of vectors in cones meet the equations Bv + w = 0, which it meets roughly.

There are two steps. One removes entries that are only the iteration's noise. The other is a Gauss-Newton step by the
least relative change, v + L_v a and w + L_w b with |a|^2 + |b|^2 least. L_v multiplies entry by entry, or in a
second-order or semidefinite cone by the Jordan product, so that to first order the pair stays in its cones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpd.functions.block import Block
from cvxpd.functions.cones.psd import PSDCone
from cvxpd.functions.cones.second_order import SecondOrderCone
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.packing import pack, unpack
from cvxpd.runtime.caching import cached_property

#: An entry is noise if it is below this share of the largest, and yet leaves a residual of GROSS times the terms of an
#: equation. So is one that a step shrinks below VANISHED of itself.
NOISE, GROSS, VANISHED = 1e-2, 0.1, 0.05
#: The rounding error of a fast transform is relative to its largest term. This share of that counts for every entry.
TRANSFORM_TERM = 1e-6
#: A step is damped by this multiple of the residual's norm, as by Levenberg and Marquardt. Less lets it overshoot where
#: the cones only touch the plane Bv + w = 0, and more slows it.
DAMPING = 0.1
#: A Jacobian with at most so many entries may be written out, since LSQR is slow on one that is nearly singular.
DENSE_ENTRIES = 200_000


class ConeVector(NamedTuple):
    values: Array
    #: The equilibrated unit of each entry.
    scale: Array
    #: Those of the function whose normal or recession direction it is.
    blocks: tuple[Block, ...]
    #: Marks the entries that a cleaning may change.
    movable: Array | bool = True

    @property
    def jordan_blocks(self) -> list[Block]:
        return [block for block in self.blocks if type(block.function.domain) in JORDAN_PRODUCTS]

    def magnitudes(self) -> Array:
        """|v|, except that a spatial entry of a second-order cone has that of t, and V_ij has sqrt(V_ii V_jj).

        Changing an entry by a share of that needs only the same share more of t or the diagonal to stay in the cone.
        """
        sizes = np.abs(self.values) / self.scale
        for block in self.jordan_blocks:
            entries = block.read(sizes)
            is_vector = isinstance(block.function, SecondOrderCone)
            block.write(sizes, np.maximum(entries, entries[:1] if is_vector else block.function.tie(entries)))
        return sizes * self.scale

    def change(self, relative: Array) -> Array:
        """L_v a. It keeps the zeros of v, and the entries that are not movable."""
        return self.scale * self._product(relative)

    def adjoint(self, change: Array) -> Array:
        return self._product(self.scale * change)

    def _product(self, other: Array) -> Array:
        equilibrated, support = self.values / self.scale, (self.values != 0) & self.movable
        product, other = equilibrated * other, other * support
        for block in self.jordan_blocks:
            signs = 1.0 if block.scale is None else np.sign(block.scale)
            factors = signs * block.read(equilibrated), signs * block.read(other)
            block.write(product, signs * JORDAN_PRODUCTS[type(block.function.domain)](*factors))
        return product * support


@dataclass(frozen=True, eq=False)
class Equations:
    matrix: BlockMatrix
    vector: ConeVector
    slack: ConeVector
    residual: Array

    @cached_property
    def terms(self) -> Array:
        """The size of the terms of each equation."""
        terms = self.matrix.term_sizes(self.vector.magnitudes(), np.arange(self.residual.size))
        for block in self.matrix.blocks:
            if block.operator.is_transform:
                terms[block.rows] = np.maximum(terms[block.rows], TRANSFORM_TERM * largest(terms[block.rows]))
        return np.maximum(terms, self.slack.magnitudes())

    @cached_property
    def backward_error(self) -> float:
        return largest(self.residual / (self.terms + 1e-300))

    def without_noise(self, certificate_size: float, widening: float) -> Array | None:
        """v with zero for its noise, or None if it has none. All sizes are equilibrated.

        Noise shows as an entry that is small beside the certificate, and yet is a main term of an equation that is far
        from holding. All entries up to `widening` times the largest such one become zero.
        """
        gross = np.abs(self.residual) > GROSS * self.terms
        if not gross.any():
            return None
        v, sizes = self.vector.values, np.abs(self.vector.values) / self.vector.scale
        shares = v**2 * self.matrix.T.row_squares(np.where(gross, np.maximum(self.terms, 1e-100) ** -2, 0.0))
        small = (sizes < NOISE * certificate_size) & self.vector.movable
        noise = largest(sizes * (small & (shares > GROSS**2)))
        return np.where(small & (sizes <= widening * noise), 0.0, v) if noise else None

    def corrected(self, lsqr_steps: int) -> tuple[Array, int]:
        """v after the Gauss-Newton step, in which each equation is weighted by its terms, and the steps of LSQR."""
        matrix, vector, slack, size = self.matrix, self.vector, self.slack, self.vector.values.size
        weights = np.where(self.terms > 0, 1 / (self.terms + 1e-300), 0.0)

        def forward(relative: Array) -> Array:
            return weights * (matrix.apply(vector.change(relative[:size])) + slack.change(relative[size:]))

        def adjoint(rows: Array) -> Array:
            return np.concatenate([vector.adjoint(matrix.T.apply(weights * rows)), slack.adjoint(weights * rows)])

        jacobian = LinearOperator((weights.size, size + weights.size), forward, adjoint, dtype=float)
        relative, steps = _damped_least_squares(jacobian, -weights * self.residual, lsqr_steps)
        vanished = relative[:size] < VANISHED - 1
        for block in vector.jordan_blocks:
            vanished[block.where] = False
        return np.where(vanished, 0.0, vector.values + vector.change(relative[:size])), steps


def _damped_least_squares(jacobian: LinearOperator, target: Array, most_steps: int) -> tuple[Array, int]:
    """The minimiser of |Ja - target|^2 + damping^2 |a|^2, and its cost in steps of LSQR."""
    (rows, columns), damping = jacobian.shape, DAMPING * np.linalg.norm(target)
    if rows > 2 * most_steps or rows * columns > DENSE_ENTRIES:
        solution, _, steps, *_ = lsqr(jacobian, target, damping, atol=1e-14, btol=1e-5, conlim=0, iter_lim=most_steps)
        return solution, steps
    left, values, right = np.linalg.svd([jacobian.rmatvec(row) for row in np.eye(rows)], full_matrices=False)
    return (target @ left * values / (values**2 + damping**2)) @ right, rows // 2 + 1


def _second_order_product(u: Array, v: Array) -> Array:
    """(t, x) o (s, y) = (ts + x'y, ty + sx)."""
    return np.vstack([(u * v).sum(axis=0), u[0] * v[1:] + v[0] * u[1:]])


def _symmetric_product(u: Array, v: Array) -> Array:
    """U o V = (UV + VU) / 2."""
    product = unpack(u) @ unpack(v)
    return pack((product + product.mT) / 2)


JORDAN_PRODUCTS: dict[type, Callable[[Array, Array], Array]] = {
    SecondOrderCone: _second_order_product,
    PSDCone: _symmetric_product,
}
