"""Proofs that a form is infeasible or has a ray of descent, read from how its iterates drift.

Each is a vector v and a slack w, both in cones, with Mv + w = 0 and a positive margin:

    infeasibility   v = y and w = g are normals to the domains of h and f,   M = K',   margin y'(c - z) - g'x
    descent         v = dx and -w = dz are recession directions of f and h,  M = K,    margin minus the slope

For descent, P dx = 0 too. A drift meets these equations only roughly, so it is cleaned. It is a proof once every entry
of Mv + w vanishes against its own terms: it is then exact for data that differ, entry by entry, by that share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.termination.asymptotics import SAME_NORMAL, recession, support
from cvxpd.engine.termination.cleaning import ConeVector, Equations
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty

#: The share of its own terms that an entry of the residual may be.
TOLERANCE = 1e-8
#: Terms that cancel to below this share have cancelled.
CANCELLED = 1e-12
#: A drift is worth cleaning if it rules out the points up to this many times the iterate's size.
PLAUSIBLE = 3.0
#: A proof must rule them out up to REACH times that size, since terms that nearly cancel can leave room for a far
#: solution. As its backward error falls towards rounding that becomes less likely, and LEAST_REACH is enough.
REACH, LEAST_REACH, REACH_PER_ERROR = 1e7, 100.0, 1e17
#: A normal is sought this many times as far out as the data and the iterate. Bounds beyond that count as none.
DISTANCE = 1e6
#: The limits of a prox are only approached, so a margin must be at least this share of one in the coordinates' units.
LEAST_MARGIN = 1e-10
#: A cleaning ends after so many rounds, or so many in a row that each leave more than PROGRESS of the error, or when
#: only KEPT of the margin is left. More patience finds proofs sooner, and wastes more where there is none.
ROUNDS, IDLE_ROUNDS, PROGRESS, KEPT = 40, 3, 0.7, 1e-2
#: A cleaning may take so many steps of LSQR for each multiple of the iterate that its candidate rules out, up to
#: MOST_STEPS. A round may take a third of those that are left, and at least FEWEST_STEPS.
STEPS_PER_PROMISE, MOST_STEPS, FEWEST_STEPS = 10, 3000, 30


@dataclass(frozen=True, eq=False)
class Evidence:
    """A candidate certificate."""

    equations: Equations
    #: What the user is given: normals and where they touch, or a point whose x is the ray.
    point: Point
    #: The terms whose sum is the margin.
    margin_terms: Array
    #: The most that the residual can take from the margin, at a point as large as the iterate.
    shortfall: float
    #: The size of the vectors in cones, times that of the largest datum that the margin has a term for.
    cone_size: float
    #: An error in the margin that no cleaning removes.
    uncertainty: float = 0.0

    @cached_property
    def margin(self) -> float:
        return float(self.margin_terms.sum())

    @property
    def rough_surplus(self) -> float:
        """Positive if it is worth cleaning. On a network the ranks add theirs up."""
        return self.margin - PLAUSIBLE * self.shortfall - self.uncertainty

    @property
    def surplus(self) -> float:
        """Positive if it is a proof."""
        if not (error := self.equations.backward_error) <= TOLERANCE:
            return -np.inf
        reach = min(max(REACH_PER_ERROR * error, LEAST_REACH), REACH)
        perturbation = (1e-11 + 10 * error) * np.abs(self.margin_terms).sum()
        # A vector that is within e of a cone can turn by sqrt(e) along its boundary, and fake a margin of that size.
        perturbation += 3 * max(error, 1e-15) ** 0.5 * self.cone_size
        return self.margin - reach * self.shortfall - self.uncertainty - perturbation

    def normalised(self, margin: float) -> Point:
        """The point, with normals that turn this margin into one."""
        return replace(self.point, g=self.point.g / margin, y=self.point.y / margin)


class Search(ABC):
    """For one kind of certificate, near an iterate."""

    def __init__(self, form: LinearForm, scales: ScalingFactors, near: Point) -> None:
        self.form, self.scales, self.near = form, scales, near
        self.x_size = np.maximum(np.abs(near.x), np.minimum(scales.primal * scales.x, 1.0))
        self.in_cones = form.joint.covered(lambda block: block.function.domain.is_cone)

    @property
    @abstractmethod
    def scale(self) -> Array:
        """The equilibrated unit of each entry of v."""

    @abstractmethod
    def evidence(self, direction: Array, earlier: Evidence | None = None) -> Evidence:
        """The candidate whose v is nearest to a direction of about size one."""

    def size(self, direction: Array) -> float:
        return largest(direction / self.scale)

    def cleanings(self, evidence: Evidence, size: float, lsqr_steps: int) -> Iterator[Evidence]:
        """This candidate, and ever cleaner ones for as long as they improve, with so many steps of LSQR in all.

        `size` is that of the whole certificate, of which on a network this is a part.
        """
        least, idle, noise_margin = np.full(2, np.inf), 0, 1.0
        for _ in range(ROUNDS):
            yield evidence
            equations = evidence.equations
            if (vector := equations.without_noise(size, noise_margin)) is not None:
                evidence = self.evidence(vector, evidence)
                # A cone takes back the entries that those which are left need, so then those must go too.
                if np.count_nonzero(evidence.equations.vector.values) > np.count_nonzero(vector):
                    noise_margin *= 30
                continue
            errors = np.array([equations.backward_error, evidence.shortfall])
            idle = 0 if (errors < PROGRESS * least).any() else idle + 1
            least = np.minimum(least, errors)
            if idle == IDLE_ROUNDS or lsqr_steps <= 0 or not errors[0] > 0:
                return
            vector, steps = equations.corrected(max(lsqr_steps // 3, FEWEST_STEPS))
            evidence, lsqr_steps = self.evidence(vector, evidence), lsqr_steps - steps

    def plausible(self, drift: Array) -> Evidence | None:
        """The candidate that a drift gives, if it is worth cleaning."""
        if not 0 < (size := self.size(drift)) < np.inf:
            return None
        evidence = self.evidence(drift / size)
        return evidence if evidence.rough_surplus > 0 else None

    def proof(self, candidate: Evidence) -> Evidence | None:
        promise = candidate.margin / (candidate.shortfall + 1e-300)
        size = self.size(candidate.equations.vector.values)
        for evidence in self.cleanings(candidate, size, int(min(STEPS_PER_PROMISE * promise, MOST_STEPS))):
            if not evidence.margin > KEPT * candidate.margin:
                break
            if evidence.surplus > 0:
                return evidence
        return None


class SeparationSearch(Search):
    """For a normal (g, y) to the domain that separates it from the plane z = Kx + c.

    Every feasible x has (g + K'y)'x <= -margin, so if g + K'y vanishes there is none.
    """

    @cached_property
    def scale(self) -> Array:
        return 1 / self.scales.z

    def evidence(self, direction: Array, earlier: Evidence | None = None) -> Evidence:
        form, scales, start = self.form, self.scales, earlier.point if earlier else self.near
        distance = DISTANCE * max(scales.primal, largest(self.near.u / scales.scale))
        z, y = support(form.h, start.z, direction, scales.z, distance)
        Ky = form.K.T.apply(y)
        x, g = support(form.f, start.x, -_rounded_off(Ky, form.K.T, y) if earlier else -Ky, scales.x, distance)
        vectors = ConeVector(y, self.scale, form.h.blocks), ConeVector(g, 1 / scales.x, form.f.blocks)
        normal, margin_terms = Point(x, z, g, y), np.concatenate([y * form.offset, -y * z, -g * x])

        # On a curved boundary the normal is a difference of far points, and has their rounding.
        curved = form.joint.covered(lambda block: not block.function.finite)
        touching = (normal.u / scales.scale)[curved & (normal.subgradient != 0)]
        uncertainty = 1e-15 * touching @ touching / distance
        uncertainty += LEAST_MARGIN * np.abs(normal.subgradient) @ np.minimum(scales.primal * scales.scale, 1.0)
        bounded = form.joint.covered(lambda block: block.function.bounded)
        uncertainty += 10 * SAME_NORMAL * np.abs(normal.subgradient * normal.u) @ bounded
        shortfall = np.abs(g + Ky) @ self.x_size
        positions = np.concatenate([x, z - form.offset]) / scales.scale * (normal.subgradient != 0)
        cone_size = largest((normal.subgradient * scales.scale)[self.in_cones]) * largest(positions)
        return Evidence(Equations(form.K.T, *vectors, g + Ky), normal, margin_terms, shortfall, cone_size, uncertainty)


class DescentSearch(Search):
    """For a direction along which the objective falls without end, while the constraints hold."""

    @property
    def scale(self) -> Array:
        return self.scales.x

    def evidence(self, direction: Array, earlier: Evidence | None = None) -> Evidence:
        form, scales, near = self.form, self.scales, self.near
        dx, slopes_of_f = recession(form.f, direction, scales.x)
        image = self._matrix.apply(dx)
        wanted = _rounded_off(image, self._matrix, dx) if earlier else image
        dz, slopes_of_h = recession(form.h, wanted[: form.m], scales.z)
        rows_of_P = image.size - form.m
        slack = ConeVector(np.r_[-dz, np.zeros(rows_of_P)], np.r_[scales.z, np.ones(rows_of_P)], form.h.blocks)
        equations = Equations(self._matrix, ConeVector(dx, scales.x, form.f.blocks), slack, image + slack.values)
        y_size = np.maximum(np.abs(near.y), np.minimum(scales.dual / scales.z, 1.0))
        # The iterate runs along the null space of P, so its size says nothing of what P dx costs.
        x_unit = np.minimum(scales.primal * scales.x[:rows_of_P], 1.0)
        shortfall = np.abs(equations.residual) @ np.r_[y_size, x_unit]
        costs = form.f.cost * scales.x * (dx != 0)
        cone_size = largest((np.r_[dx, dz] / scales.scale)[self.in_cones]) * largest(costs)
        return Evidence(equations, replace(near, x=dx), -np.r_[slopes_of_f, slopes_of_h], shortfall, cone_size)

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
    """Mv with zero where its terms cancel. A cone would spread what is left of them to entries that have no terms."""
    return np.where(np.abs(product) > CANCELLED * matrix.term_sizes(vector, np.arange(product.size)), product, 0.0)
