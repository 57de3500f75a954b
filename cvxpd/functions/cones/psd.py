"""The cone of positive semidefinite matrices, and its scaling by congruences. Symmetric matrices come packed."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpd.functions.array_scaling import FADE, faded, imbalance
from cvxpd.functions.base import Cone, Function
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.functions.eigen import positive_part, spectrum, spectrum_cost
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.congruence import Congruences
from cvxpd.linalg.packing import triangle, unpack


@dataclass(frozen=True)
class Congruent(Function):
    """A function of a symmetric matrix Z that changes by at most a constant when Z becomes D Z D, for diagonal D.

    That change of variables turns steps of the form s_i s_j into unit steps, so all such steps are accepted.
    """

    side: int

    tied = True
    finite = False

    def pool(self, sizes: Array) -> Array:
        return self._geometric_means(sizes[triangle(self.side).positions].mean(axis=1))

    def tie(self, weights: Array) -> Array:
        return self._geometric_means(weights[triangle(self.side).positions.diagonal()])

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_with(step)(v)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        unit = np.sqrt(step[:1] if (step == step[0]).all() else self.tie(step))
        return lambda v: self._prox(v, unit)

    @abstractmethod
    def _prox(self, v: Array, unit: Array) -> Array:
        """The prox with the steps unit^2."""

    def cost(self, size: int, groups: int) -> float:
        return groups * spectrum_cost(self.side)

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return CongruenceScaling(self.side, groups)

    def _geometric_means(self, diagonal: Array) -> Array:
        """The packed matrices with the entries sqrt(d_i d_j)."""
        entries, roots = triangle(self.side), np.sqrt(diagonal)
        return roots.take(entries.rows, axis=0) * roots.take(entries.cols, axis=0)


class PSDCone(Congruent, Cone):
    """Z is positive semidefinite."""

    name = "semidefinite cone"

    def _prox(self, v: Array, unit: Array) -> Array:
        """Build the positive part of the spectrum or remove the negative part, whichever has fewer eigenvalues."""
        eigen = spectrum(unpack(v / unit))
        negative = eigen.count_below(0.0).tolist()
        fewest, most = min(negative), max(negative)
        if self.side - fewest <= most:
            return unit * positive_part(*eigen.pairs(fewest, self.side))
        values, vectors = eigen.pairs(0, most)
        return v + unit * positive_part(-values, vectors)

    def excess(self, z: Array) -> Array:
        matrices = unpack(z)
        return np.maximum(-np.linalg.eigvalsh(matrices)[:, 0], 0.0) / np.abs(matrices).max(axis=(1, 2), initial=1.0)


class CongruenceScaling(ConeScaling):
    """S is Z -> R'ZR, which maps the cone onto itself and changes log det by a constant."""

    map: Congruences

    def __init__(self, side: int, groups: int) -> None:
        self._roots, self._duals = np.tile(np.eye(side), (2, groups, 1, 1))
        super().__init__(side * (side + 1) // 2, groups, Congruences(self._roots, self._duals))

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """A point and its normal share their eigenvectors V, so the update is R <- R V diag(sqrt(factors))."""
        values, vectors = np.linalg.eigh(unpack(u + y))
        of_u = np.maximum((vectors * (unpack(u) @ vectors)).sum(axis=1), 0)
        log_factors = pace / 2 * np.log(imbalance(of_u, np.maximum(of_u - values, 0), noise))
        roots = self._roots @ vectors * np.exp(log_factors / 2)[:, None]
        # Only RR' matters to the metric. Its eigenvalues are faded and limited, and give the new R and R^-T.
        values, vectors = np.linalg.eigh(roots @ roots.mT)
        lengths = np.exp(faded(np.log(np.maximum(values, 1e-30)), 0.0, 0.0, FADE**pace) / 2)[:, None]
        self._roots[:], self._duals[:] = vectors * lengths, vectors / lengths
