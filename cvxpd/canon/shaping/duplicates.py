"""Equal multipliers for duplicate non-linear inequalities, as in square(X) <= 1 for a symmetric X.

Each becomes a separate set, so the solver may split their multiplier in any way. Rows are compared by a 64-bit hash.
"""

import numpy as np

from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.rows import distinct
from cvxpd.functions.losses import Abs, AbsPower, Huber, Square
from cvxpd.functions.norms import Norm2, NormInf, NormP
from cvxpd.linalg.arrays import Array

#: The functions that do not depend on the signs of their arguments.
EVEN = Abs, AbsPower, Huber, Square, Norm2, NormInf, NormP


def share_equally(multipliers: Array, assembly: Assembly) -> None:
    """Give each of the duplicates the mean of their multipliers, in place."""
    table, catalogue, terms = assembly.table, assembly.catalogue, assembly.terms
    has_set, offsets = np.zeros(multipliers.size, bool), terms.offsets
    for term in (*terms.sets, *terms.summands):
        if term.source is not None:
            has_set[term.source] = True
    rows = has_set.nonzero()[0]
    if rows.size < 2 or not np.count_nonzero(multipliers[rows]):
        return
    fingerprints = table.linear @ table.linear.probe()  # Equal for rows with equal linear parts.
    of_atoms = np.zeros(table.atoms.shape[1], np.uint64)
    atoms = table.atoms[rows]
    for number in distinct([catalogue.kind[atoms.indices]]):
        function, groups = catalogue.kinds[number]
        fingerprint, offset = fingerprints[groups], offsets[groups]
        sign = np.sign(np.where(fingerprint, fingerprint, offset)) if isinstance(function, EVEN) else 1.0
        places = _hash(np.array([number + 1], np.uint64), np.arange(len(groups))[:, None])
        entries = _hash(_hash(places, sign * fingerprint), sign * offset)
        of_atoms[catalogue.kind == number] = entries.sum(axis=0)[catalogue.group[catalogue.kind == number]]
    sums = np.add.reduceat(_hash(of_atoms[atoms.indices], atoms.data), atoms.indptr[:-1])
    keys = _hash(_hash(sums, fingerprints[rows]), offsets[rows])
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    multipliers[rows] = (np.bincount(group, multipliers[rows]) / counts)[group]


def _hash(state: Array, values: Array) -> Array:
    """The state with these numbers mixed in, by the finaliser of SplitMix64."""
    bits: Array = state ^ (values + 0.0).view(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
