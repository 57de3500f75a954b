"""Scaling factors by least squares on logarithms, for a form on which equilibration has led nowhere.

A. R. Curtis and J. K. Reid, "On the automatic scaling of matrices for Gaussian elimination", 1972.

Equilibration looks at K alone, and stops once each round changes little. So it misses a scale that builds up along a
chain of equations, as under compound growth, and leaves parts of a model that hardly touch in unrelated units. Here
the costs and constants count as one more row and column. With d the logarithms of the changes of scale, it minimises

    sum (log |K_ij| + d_j - d_i)^2 + sum (log position_k + d_constants - d_k)^2
                                   + sum (log slope_k + d_k - d_objective)^2

over the equilibrated data, whose positions and slopes are those of `data_sizes.py`. It is a poor first choice, since
along a stable recurrence its scales decay to nothing.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxpd.engine.metrics.penalty.coordinate_scales import ROUNDING
from cvxpd.engine.metrics.penalty.data_sizes import DataSizes
from cvxpd.engine.metrics.penalty.equilibration import tied
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm

#: It is not tried on a matrix with more entries, and takes at most so many steps of LSQR.
MOST_ENTRIES, LSQR_STEPS = 1_000_000, 500
#: New factors are worth another attempt if their ratios to the old ones differ by this much.
WORTH_TRYING = 1e3
#: The most that any factor may change.
MOST_CHANGE = 1e30


def log_scaling(form: LinearForm, scales: ScalingFactors) -> ScalingFactors | None:
    """None if they cannot be had cheaply, or hardly differ from these."""
    if not (form.K.is_explicit and 0 < form.K.entries <= MOST_ENTRIES):
        return None
    K, data, size = form.K.matrix().tocoo(), DataSizes(form), scales.scale.size
    entries = np.abs(K.data) * scales.x[K.col] / scales.z[K.row]
    equilibrated = data.equilibrated(scales.scale, tiny=ROUNDING)
    positions, slopes = equilibrated.positions, equilibrated.slopes

    # Each equation reads log(value) + d[plus] - d[minus] = 0. The last two unknowns are the objective's change of
    # scale, and that of the constants. One of them could be fixed, since only differences matter.
    objective, constants = np.full(size, size), np.full(positions.size, size + 1)
    values = np.concatenate([entries, positions / scales.primal, slopes / scales.dual])
    plus = np.concatenate([K.col, constants, np.arange(size)])
    minus = np.concatenate([form.n + K.row, data.coordinates, objective])
    weights = np.concatenate([np.minimum(entries / ROUNDING, 1.0) ** 2, np.ones(positions.size + size)])
    kept = np.flatnonzero((values > 0) & (weights > 0))
    equations, weights = np.arange(kept.size), weights[kept]
    incidence = sp.csr_array(
        (np.r_[weights, -weights], (np.r_[equations, equations], np.r_[plus[kept], minus[kept]])),
        (kept.size, size + 2),
    )
    logs = lsqr(incidence, -weights * np.log(values[kept]), atol=1e-8, btol=1e-8, iter_lim=LSQR_STEPS)[0][:size]

    changes = np.exp(np.clip(logs, -np.log(MOST_CHANGE), np.log(MOST_CHANGE)))
    scale = tied(form.joint, changes * scales.scale)
    changes = scale / scales.scale
    return ScalingFactors.of(form, scale) if changes.max() > WORTH_TRYING * changes.min() else None
