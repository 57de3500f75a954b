"""Where a solve that ended at a limit is furthest from an answer, and data whose scale may be why."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpd.backend.diagnosis.entries import dense, nodes_of
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.validation import canonical_csr

#: Data is uneven if the ratio of its largest to its smallest size, with one counted among them, reaches this.
UNEVEN = 1e6
#: This share of a long vector's entries may be tiny by chance.
CHANCE = 0.01


class Peak(NamedTuple):
    """The largest entry of an array that belongs to a constraint or a variable."""

    owner: Any
    size: float
    place: tuple[int, ...]


class Span(NamedTuple):
    """The sizes of the data in the objective or in a constraint."""

    owner: Any
    least: float
    most: float


def peaks(arrays: Iterable[tuple[Any, Array]]) -> list[Peak]:
    """The peak of each array that is not zero, from the largest down."""
    found = []
    for owner, array in arrays:
        sizes = np.nan_to_num(np.abs(array), posinf=np.inf)
        if sizes.any():
            place = np.unravel_index(sizes.argmax(), sizes.shape) if sizes.size > 1 else ()
            found.append(Peak(owner, float(sizes.max()), tuple(map(int, place))))
    return sorted(found, key=lambda peak: -peak.size)


def uneven_data(problem: cp.Problem) -> list[Span]:
    """The parts of the model with the largest and the smallest data, and then any other that is uneven by itself."""
    spans = []
    for owner in {id(part): part for part in (problem.objective, *problem.constraints)}.values():
        data = (node.value for node in nodes_of(*owner.args) if isinstance(node, cp.Constant | cp.Parameter))
        if sizes := [size for value in data for size in _extremes(value)]:
            spans.append(Span(owner, min(sizes), max(sizes)))
    if not spans:
        return []
    high, low = max(spans, key=lambda span: span.most), min(spans, key=lambda span: span.least)
    if _ratio(low.least, high.most) < UNEVEN:
        return []
    others = (
        span for span in spans if span is not high and span is not low and _ratio(span.least, span.most) >= UNEVEN
    )
    return [high, *[low] * (low is not high), *sorted(others, key=lambda span: -_ratio(span.least, span.most))]


def _ratio(least: float, most: float) -> float:
    """A variable that stands alone has the coefficient one."""
    return max(most, 1) / min(least, 1)


def _extremes(value: Any) -> list[float]:
    """A matrix is judged by the largest entry of each row and column, since small entries beside those do no harm."""
    sizes = abs(canonical_csr(value) if sp.issparse(value) and value.ndim == 2 else dense(value))
    if is_matrix := sizes.ndim == 2 and min(sizes.shape) > 1:
        sizes = np.concatenate([dense(sizes.max(axis=axis)).ravel() for axis in (0, 1)])
    sizes = dense(sizes).ravel()
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return np.quantile(sizes, [0 if is_matrix else CHANCE, 1], method="lower").tolist() if sizes.size else []
