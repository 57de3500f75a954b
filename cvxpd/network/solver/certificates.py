"""Certificates on a network, of which each rank cleans and checks its own part.

A ray needs a drift of x that meets the couplings. Infeasibility needs a drift of y whose multipliers nu of the
couplings are balanced, which is to say normal to the subspace that they define. Making either so takes a sum over the
whole network, which is spent only on drifts that are plausible as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpd.engine.termination.certificates import Certificate, DescentSearch, Search, SeparationSearch
from cvxpd.engine.termination.results import End
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, Index
from cvxpd.network.comm.sweep import Inquiry
from cvxpd.network.solver.form import NetworkForm

#: A coupled entry below this share of a drift's size is taken for noise, so that whole groups become exactly zero.
NOISE = 1e-7
#: A rank's part of the margin says nothing by itself, so it cleans down to this backward error, in these steps at most.
CLEAN, LSQR_STEPS = 1e-14, 500
#: No rank can clean a coupling, so its residual may be this share of its terms. The proof must then rule out the points
#: up to the reciprocal of that times the iterate's size.
COUPLING_TOLERANCE = 1e-6


class _Drift(NamedTuple):
    end: End
    search: Search
    vector: Array
    #: Where its coupled entries are, and the sizes of the iterate's entries dual to them.
    coupled: Index
    dual_size: Array


def find_certificate(network: NetworkForm, candidate: Point, earlier: Point) -> Inquiry[tuple[End, Point] | None]:
    """All ranks must ask together, and get the same verdict."""
    drifts = _drifts(network, candidate, earlier)
    sizes = yield from network.links.reduce(maxima=[drift.search.size(drift.vector) for drift in drifts])
    drifts = [drift._replace(vector=drift.vector / size) for drift, size in zip(drifts, sizes) if 0 < size < np.inf]
    if not drifts:
        return None
    margins = [drift.search.nearest(drift.vector).plausible_margin for drift in drifts]
    margins = yield from network.links.reduce(margins)
    drifts = [drift for drift, margin in zip(drifts, margins) if margin > 0]
    if not drifts:
        return None
    entries = [drift.vector[drift.coupled] for drift in drifts]
    entries = [
        np.where(np.abs(given) > NOISE * drift.search.scale[drift.coupled], given, 0.0)
        for given, drift in zip(entries, drifts)
    ]
    means = yield from network.mean(*entries, *map(np.abs, entries))
    for drift, given, mean, mean_size in zip(drifts, entries, means, means[len(drifts) :]):
        # A group must be equal or sum to zero. A sum is mended by equal relative changes, which keep zeros and signs.
        sums_to_zero = network.shares == (drift.end is End.DESCENT)
        agreed = np.where(sums_to_zero, given - np.abs(given) * (mean / (mean_size + 1e-300)), mean)
        drift.vector[drift.coupled] = agreed
        cleaned = _cleaned(drift.search.holding(drift.coupled), drift.vector)
        if cleaned.proven_margin == -np.inf:
            cleaned = _cleaned(drift.search, drift.vector)
        # The coupled entries may have moved. That is a residual of the coupling, whose terms are its group's.
        moved = np.abs(cleaned.equations.vector.values[drift.coupled] - agreed) + 1e-15 * mean_size
        couplings_hold = (moved <= COUPLING_TOLERANCE * np.maximum(mean_size, np.abs(agreed))).all()
        holds = couplings_hold and cleaned.proven_margin > -np.inf
        proven = cleaned.proven_margin - float(moved @ drift.dual_size) / COUPLING_TOLERANCE if holds else 0.0
        margin, proven, failed = yield from network.links.reduce([cleaned.margin, proven], [not holds])
        if proven > 0 and not failed:
            is_ray = drift.end is End.DESCENT
            return drift.end, replace(candidate, x=cleaned.point.x) if is_ray else cleaned.normalised(margin)
    return None


def _cleaned(search: Search, vector: Array) -> Certificate:
    for cleaned in search.cleanings(search.nearest(vector), 1.0, LSQR_STEPS):
        if cleaned.equations.backward_error < CLEAN:
            break
    return cleaned


def _drifts(network: NetworkForm, candidate: Point, earlier: Point) -> list[_Drift]:
    """Balanced multipliers do not see the values that the places are pinned at, so those may as well be zero."""
    places, origin, (local, _, nu) = network.places, np.zeros(network.places.size), network.parts(candidate)
    scales, of_nu = network.scales, slice(network.local.m, None)
    separation = SeparationSearch(network.pinned_at_zero, scales, network.point(local, origin, nu))
    descent = DescentSearch(network.local, network.local_scales, local)
    nu_size = np.maximum(np.abs(nu), np.minimum(scales.dual / scales.x[places], 1.0))
    return [
        *(
            _Drift(End.INFEASIBLE, separation, y, of_nu, separation.x_size[places])
            for y in (candidate.y - earlier.y, candidate.y)
        ),
        _Drift(End.DESCENT, descent, candidate.x - earlier.x, places, nu_size),
    ]
