"""Proofs that a form is infeasible or has a ray of descent, read from the drift: the difference of two iterates.

Each is a vector v and a slack w, both in cones, with Bv + w = 0 and a positive margin:

    infeasibility   v = y and w = g are normals to the domains of h and f,   B = K',   margin y'(c - z) - g'x
    descent         v = dx and -w = dz are recession directions of f and h,  B = K,    margin minus the slope

Here x and z are the points at which g and y are normal, and for descent P dx = 0 too. A drift meets these equations
only roughly, so it is cleaned. Its backward error is the largest ratio of an entry of Bv + w to that entry's terms,
and it is exact for data that differ, entry by entry, by that share. It is a proof once that error is below TOLERANCE
and the margin exceeds what the errors could account for.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.termination.asymptotics import SAME_NORMAL, recession, support
from cvxpd.engine.termination.cleaning import ConeVector, Equations
from cvxpd.engine.termination.subgradients import PROX_ACCURACY
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array, Index, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.runtime.caching import cached_property

#: The share of its own terms that an entry of the residual may be.
TOLERANCE = 1e-8
#: Terms that cancel to below this share have cancelled.
CANCELLED = 1e-12
#: A drift is worth cleaning if it rules out the points up to this many times the iterate's size.
PLAUSIBLE = 3.0
#: A proof must rule them out up to clip(RADIUS_PER_ERROR * backward error, LEAST_RADIUS, RADIUS) times that size. Terms
#: that nearly cancel can leave room for a far solution, which is less likely as the error falls towards rounding.
RADIUS, LEAST_RADIUS, RADIUS_PER_ERROR = 1e7, 100.0, 1e17
#: A normal is sought this many times as far out as the data and the iterate. Bounds beyond that count as none.
DISTANCE = 1e6
#: The limits of a prox are only approached, so a margin must be at least this share of one in the coordinates' units.
LEAST_MARGIN = 1e-10
#: A cleaning ends after so many rounds, or so many in a row that each leave more than PROGRESS of the error, or when
#: only KEPT of the margin is left. More patience finds proofs sooner, and wastes more where there is none.
ROUNDS, IDLE_ROUNDS, PROGRESS, KEPT = 40, 3, 0.7, 1e-2
#: A cleaning may take so many steps of LSQR for each multiple of the iterate that its candidate rules out, up to
#: MOST_STEPS. A round may take a third of those that are left, and at least FEWEST_STEPS.
STEPS_PER_RADIUS, MOST_STEPS, FEWEST_STEPS = 10, 3000, 30


@dataclass(frozen=True, eq=False)
class Certificate:
    """A candidate, which is a proof only if its `proven_margin` is positive."""

    equations: Equations
    #: What the user is given: normals and where they touch, or a point whose x is the ray.
    point: Point
    #: The terms whose sum is the margin.
    margin_terms: Array
    #: The most that the residual can take from the margin, at a point as large as the iterate.
    residual_cost: float
    #: The size of the vectors in cones, times that of the largest datum that the margin has a term for.
    cone_size: float
    #: An error in the margin that no cleaning removes.
    uncertainty: float = 0.0

    @cached_property
    def margin(self) -> float:
        return float(self.margin_terms.sum())

    @property
    def plausible_margin(self) -> float:
        """The margin that is left near the iterate. If it is positive, the candidate is worth cleaning."""
        return self.margin - PLAUSIBLE * self.residual_cost - self.uncertainty

    @property
    def proven_margin(self) -> float:
        """The margin that is left after every error. If it is positive, the candidate is a proof."""
        if not (error := self.equations.backward_error) <= TOLERANCE:
            return -np.inf
        radius = min(max(RADIUS_PER_ERROR * error, LEAST_RADIUS), RADIUS)
        # The margin's terms have the backward error too, and a prox's error.
        perturbation = (PROX_ACCURACY + 10 * error) * np.abs(self.margin_terms).sum()
        # A vector that is within e of a cone can turn by sqrt(e) along its boundary, and fake a margin of that size.
        perturbation += 3 * max(error, 1e-15) ** 0.5 * self.cone_size
        return self.margin - radius * self.residual_cost - self.uncertainty - perturbation

    def normalised(self, margin: float) -> Point:
        """The point, with normals that turn this margin into one."""
        return replace(self.point, g=self.point.g / margin, y=self.point.y / margin)


class Search(ABC):
    """For one kind of certificate, near an iterate."""

    #: Marks the entries of v that a cleaning may change.
    movable: Array | bool = True

    def __init__(self, form: LinearForm, scales: ScalingFactors, near: Point) -> None:
        self.form, self.scales, self.near = form, scales, near
        self.x_size = np.maximum(np.abs(near.x), np.minimum(scales.primal * scales.x, 1.0))
        self.in_cones = form.joint.covered(lambda block: block.function.domain.is_cone)

    @property
    @abstractmethod
    def scale(self) -> Array:
        """The equilibrated unit of each entry of v."""

    @abstractmethod
    def nearest(self, direction: Array, earlier: Certificate | None = None) -> Certificate:
        """The candidate whose v is nearest to a direction of about size one."""

    def holding(self, entries: Index | slice) -> "Search":
        """The same search, whose cleanings leave these entries of v as they are."""
        search, movable = copy(self), np.ones(self.scale.size, bool)
        movable[entries] = False
        search.movable = movable
        return search

    def size(self, direction: Array) -> float:
        return largest(direction / self.scale)

    def cleanings(self, candidate: Certificate, size: float, lsqr_steps: int) -> Iterator[Certificate]:
        """This candidate, and ever cleaner ones for as long as they improve, with so many steps of LSQR in all.

        `size` is that of the whole certificate, of which on a network this is a part.
        """
        least, idle, widening = np.full(2, np.inf), 0, 1.0
        for _ in range(ROUNDS):
            yield candidate
            equations = candidate.equations
            if (vector := equations.without_noise(size, widening)) is not None:
                candidate = self.nearest(vector, candidate)
                # If the projection onto a cone has restored entries, the larger ones that need them must go too.
                if np.count_nonzero(candidate.equations.vector.values) > np.count_nonzero(vector):
                    widening *= 30
                continue
            errors = np.array([equations.backward_error, candidate.residual_cost])
            idle = 0 if (errors < PROGRESS * least).any() else idle + 1
            least = np.minimum(least, errors)
            if idle == IDLE_ROUNDS or lsqr_steps <= 0 or not errors[0] > 0:
                return
            vector, steps = equations.corrected(max(lsqr_steps // 3, FEWEST_STEPS))
            candidate, lsqr_steps = self.nearest(vector, candidate), lsqr_steps - steps

    def plausible(self, drift: Array) -> Certificate | None:
        """The candidate that a drift gives, if it is worth cleaning."""
        if not 0 < (size := self.size(drift)) < np.inf:
            return None
        candidate = self.nearest(drift / size)
        return candidate if candidate.plausible_margin > 0 else None

    def proof(self, rough: Certificate) -> Certificate | None:
        radius_ruled_out = rough.margin / (rough.residual_cost + 1e-300)
        size = self.size(rough.equations.vector.values)
        for candidate in self.cleanings(rough, size, int(min(STEPS_PER_RADIUS * radius_ruled_out, MOST_STEPS))):
            if not candidate.margin > KEPT * rough.margin:
                break
            if candidate.proven_margin > 0:
                return candidate
        return None


class SeparationSearch(Search):
    """For a normal (g, y) to the domain that separates it from the plane z = Kx + c.

    Every feasible x has (g + K'y)'x <= -margin, so if g + K'y vanishes there is none.
    """

    @cached_property
    def scale(self) -> Array:
        return 1 / self.scales.z

    def nearest(self, direction: Array, earlier: Certificate | None = None) -> Certificate:
        form, scales, start = self.form, self.scales, earlier.point if earlier else self.near
        distance = DISTANCE * max(scales.primal, largest(self.near.u / scales.scale))
        z, y = support(form.h, start.z, direction, scales.z, distance)
        Ky = form.K.T.apply(y)
        x, g = support(form.f, start.x, -_rounded_off(Ky, form.K.T, y) if earlier else -Ky, scales.x, distance)
        vectors = ConeVector(y, self.scale, form.h.blocks, self.movable), ConeVector(g, 1 / scales.x, form.f.blocks)
        normal, margin_terms = Point(x, z, g, y), np.concatenate([y * form.offset, -y * z, -g * x])

        # On a curved boundary the normal is a difference of far points, and has their rounding.
        curved = form.joint.covered(lambda block: not block.function.finite)
        touching = (normal.u / scales.scale)[curved & (normal.subgradient != 0)]
        uncertainty = 1e-15 * touching @ touching / distance
        uncertainty += LEAST_MARGIN * np.abs(normal.subgradient) @ np.minimum(scales.primal * scales.scale, 1.0)
        bounded = form.joint.covered(lambda block: block.function.bounded)
        uncertainty += 10 * SAME_NORMAL * np.abs(normal.subgradient * normal.u) @ bounded
        residual_cost = np.abs(g + Ky) @ self.x_size
        positions = np.concatenate([x, z - form.offset]) / scales.scale * (normal.subgradient != 0)
        cone_size = largest((normal.subgradient * scales.scale)[self.in_cones]) * largest(positions)
        return Certificate(
            Equations(form.K.T, *vectors, g + Ky), normal, margin_terms, residual_cost, cone_size, uncertainty
        )


class DescentSearch(Search):
    """For a direction along which the objective falls without end, while the constraints hold."""

    @property
    def scale(self) -> Array:
        return self.scales.x

    def nearest(self, direction: Array, earlier: Certificate | None = None) -> Certificate:
        form, scales, near = self.form, self.scales, self.near
        dx, slopes_of_f = recession(form.f, direction, scales.x)
        image = self._matrix.apply(dx)
        wanted = _rounded_off(image, self._matrix, dx) if earlier else image
        dz, slopes_of_h = recession(form.h, wanted[: form.m], scales.z)
        rows_of_P = image.size - form.m
        slack = ConeVector(np.r_[-dz, np.zeros(rows_of_P)], np.r_[scales.z, np.ones(rows_of_P)], form.h.blocks)
        vector = ConeVector(dx, scales.x, form.f.blocks, self.movable)
        equations = Equations(self._matrix, vector, slack, image + slack.values)
        y_size = np.maximum(np.abs(near.y), np.minimum(scales.dual / scales.z, 1.0))
        # The iterate runs along the null space of P, so its size says nothing of what P dx costs.
        x_unit = np.minimum(scales.primal * scales.x[:rows_of_P], 1.0)
        residual_cost = np.abs(equations.residual) @ np.r_[y_size, x_unit]
        costs = form.f.cost * scales.x * (dx != 0)
        cone_size = largest((np.r_[dx, dz] / scales.scale)[self.in_cones]) * largest(costs)
        return Certificate(equations, replace(near, x=dx), -np.r_[slopes_of_f, slopes_of_h], residual_cost, cone_size)

    @cached_property
    def _matrix(self) -> BlockMatrix:
        """K, with P below it."""
        K, P, (m, n) = self.form.K, self.form.P, self.form.K.shape
        if P is None:
            return K
        columns = np.arange(n)
        blocks = MatrixBlock(K, np.arange(m), columns), MatrixBlock(P, m + columns, columns)
        return BlockMatrix(empty(m + n, n), blocks)


def _rounded_off(product: Array, matrix: BlockMatrix, vector: Array) -> Array:
    """Bv with zero where its terms cancel. A cone would spread what is left of them to entries that have no terms."""
    return np.where(np.abs(product) > CANCELLED * matrix.term_sizes(vector, np.arange(product.size)), product, 0.0)
