"""All that the agents must know of the whole network before their first step. It takes one reduction."""

from dataclasses import dataclass
from math import inf

import numpy as np

from cvxpd.engine.metrics.penalty.data_sizes import DataSizes
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.links import Links


@dataclass(frozen=True)
class Survey:
    #: The entries of all the agents' matrices, and their columns and rows.
    entries: int
    n: int
    m: int
    #: Whether any agent has a term that is not a prox on its variables themselves.
    has_rows: bool
    #: Whether such a term has no Lipschitz gradient either.
    has_nonsmooth_rows: bool
    #: Whether any agent has a private variable, or a term on its variables themselves that is not quadratic.
    has_more_than_copies: bool
    #: Whether any agent has a term that is neither linear nor quadratic.
    is_nonquadratic: bool
    #: Whether any copy has a bound or a domain.
    confines_copies: bool
    scales: ScalingFactors

    @classmethod
    def of(cls, links: Links, local: LinearForm, pinned: LinearForm, copies: Array, scale: Array) -> "Survey":
        """`pinned` is the `local` form with a row for each place, and `scale` has an entry for each of its u."""
        smooth = not local.h.boxed.any() and all(block.function.lipschitz < inf for block in local.h.blocks)
        counts = [local.K.entries + (local.P.entries if local.P else 0), local.n, local.m]
        flags = [
            bool(local.m) or local.P is not None,
            not smooth,
            not local.f.plain.all() or local.n > copies.size,
            not local.joint.plain.all(),
            confined(local)[copies].any(),
        ]
        sums = [*counts, *_statistics(pinned, scale)]
        has_say = float(links.local_nodes.size > 0)
        totals = links.finish(links.reduce(np.multiply(sums, has_say).tolist(), [has_say * bool(on) for on in flags]))
        entries, n, m = map(int, totals[:3])
        scales = _scaling_factors(local.n, scale, np.array(totals[3 : len(sums)]))
        has_rows, nonsmooth, more_than_copies, nonquadratic, confines = map(bool, totals[len(sums) :])
        return cls(entries, n, m, has_rows, nonsmooth, more_than_copies, nonquadratic, confines, scales)


def confined(form: LinearForm) -> Array:
    """Marks the entries of x that have a bound or a domain of their own."""
    return form.f.boxed | form.f.covered(lambda block: block.function.elementwise and not block.function.finite)


def _statistics(form: LinearForm, scale: Array) -> list[float]:
    """The size of u. Then for positions, slopes and curvatures: their count, and the sums of their logs and squares."""
    data = DataSizes(form).equilibrated(scale)
    norms = data.position_norm(), data.gradient_norm(0.0), float(np.linalg.norm(data.curvatures))
    statistics = [float(scale.size)]
    for sizes, norm in zip((data.positions, data.slopes, data.curvatures), norms):
        statistics += [float(np.count_nonzero(sizes)), np.log(sizes[sizes > 0]).sum(), np.square(norm)]
    return statistics


def _scaling_factors(n: int, scale: Array, statistics: Array) -> ScalingFactors:
    """As `ScalingFactors.of`, with geometric means in place of medians, which no sum can give."""
    counts, logs, squares = statistics[1:].reshape(3, 3).T
    position, slope, curvature = np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), 0.0)
    primal = position or slope / (curvature or inf) or 1.0
    # A coordinate's gradient is about its slope, or its curvature times `primal`.
    gradients = counts[1] + counts[2]
    dual = np.exp((logs[1] + logs[2] + counts[2] * np.log(primal)) / gradients) if gradients else primal
    rms_position, rms_slope, rms_curvature = np.sqrt(squares / statistics[0])
    primal_weight = rms_slope / (rms_position or primal) + rms_curvature
    return ScalingFactors(n, scale, float(primal), float(dual), float(primal_weight) or 1.0)
