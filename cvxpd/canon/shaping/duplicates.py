"""Equal multipliers for duplicate non-linear inequalities, as in square(X) <= 1 for a symmetric X.

Each becomes a separate set, so the solver may split their multiplier in any way. Rows are compared by a 64-bit hash.
"""

import numpy as np

from cvxpd.canon.comparison import first_equal, hashed
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.indices import distinct, probe
from cvxpd.functions.losses import Abs, AbsPower, Huber, Square
from cvxpd.functions.norms import Norm2, NormInf, NormP
from cvxpd.linalg.arrays import Array

#: The functions that do not depend on the signs of their arguments.
EVEN = Abs, AbsPower, Huber, Square, Norm2, NormInf, NormP


def share_equally(multipliers: Array, assembly: Assembly) -> None:
    """Give each of the duplicates the mean of their multipliers, in place."""
    if assembly.lacks_duplicates:
        return
    terms = assembly.terms
    sources = [term.source for term in (*terms.sets, *terms.summands) if term.source is not None]
    if not sources or (rows := distinct([joined_rows(sources)])).size < 2:
        return
    if np.count_nonzero(given := multipliers.take(rows)):
        first = _first_duplicates(assembly, rows)
        assembly.lacks_duplicates = not np.count_nonzero(first != np.arange(rows.size))
        multipliers[rows] = np.bincount(first, given).take(first) / np.bincount(first).take(first)


def _first_duplicates(assembly: Assembly, rows: Array) -> Array:
    """For each of these inequalities, the position of the first that is the same."""
    table, catalogue, offsets = assembly.table, assembly.catalogue, assembly.terms.offsets
    fingerprints = table.linear @ probe(table.linear.width)  # Equal for rows with equal linear parts.
    keys = hashed(hashed(np.zeros(rows.size, np.uint64), fingerprints.take(rows)), offsets.take(rows))
    if not np.count_nonzero((first := first_equal(keys)) != np.arange(rows.size)):
        return first
    of_atoms, atoms = np.zeros(table.atoms.width, np.uint64), table.atoms[rows]
    for number in distinct([catalogue.kind.take(atoms.indices)]).tolist():
        (function, groups), of_kind = catalogue.kinds[number], catalogue.kind == number
        fingerprint, offset = fingerprints.take(groups), offsets.take(groups)
        if isinstance(function, EVEN):
            sign = np.sign(np.where(fingerprint, fingerprint, offset))
            fingerprint, offset = sign * fingerprint, sign * offset
        places = hashed(np.full(groups.shape, number + 1), np.arange(len(groups)).repeat(groups.shape[1]))
        of_atoms[of_kind] = hashed(hashed(places, fingerprint), offset).sum(axis=0).take(catalogue.group[of_kind])
    return first_equal(keys + np.add.reduceat(hashed(of_atoms.take(atoms.indices), atoms.data), atoms.indptr[:-1]))
