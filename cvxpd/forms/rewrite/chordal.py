"""Chordal decomposition: a large sparse matrix inequality as many small ones.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite matrices on the cliques (Agler's
theorem). Each entry keeps its row of K, in the first clique that has it. Where a clique overlaps its parent, a new free
variable is added to the clique's entry and subtracted from the parent's.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import PSDCone
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.chordal import Clique, clique_tree, completed
from cvxpd.linalg.operators.base import same
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.packing import pack, triangle, unpack

#: A matrix is split if it is this large, and its cliques cost at most this share of the cube of its side. Splitting
#: makes an iteration cheaper, and takes a few times as many.
SMALLEST, WORTH = 80, 0.01


class _Split:
    """One matrix: its rows in the original form, and the packed positions of each clique's entries among them."""

    def __init__(self, cone: PSDCone, rows: Array, tree: list[Clique], entries: list[Array]) -> None:
        self.cone = cone
        self.rows = rows
        self.tree = tree
        self.entries = entries


class ChordalDecomposition:
    def __init__(self, original: LinearForm, splits: list[_Split]) -> None:
        self.original = original
        self._splits = splits
        self._kept = np.delete(np.arange(original.m), np.concatenate([split.rows for split in splits]))
        # For each new row, the original one that it is a share of, and whether it is the one that holds its data.
        sources, firsts = [self._kept], [np.ones(self._kept.size, bool)]
        # For each overlap variable, its row in a clique and its row in that clique's parent.
        in_child, in_parent = [], []
        height = self._kept.size
        self._rows: list[list[Array]] = []
        for split in splits:
            self._rows.append(rows := [])
            for (members, shared, parent), entries in zip(split.tree, split.entries):
                packed = triangle(members.size)
                overlap = shared[packed.rows] & shared[packed.cols]
                rows.append(np.arange(height, height + entries.size))
                height += entries.size
                sources.append(split.rows[entries])
                firsts.append(~overlap)
                in_child.append(rows[-1][overlap])
                in_parent.append(rows[parent][np.searchsorted(split.entries[parent], entries[overlap])])
        self._sources = np.concatenate(sources)
        first = np.concatenate(firsts)
        child_rows, parent_rows = np.concatenate(in_child), np.concatenate(in_parent)
        self._overlaps = self._sources[child_rows]
        #: Takes each row of the original to the one that holds its data.
        self._selection = sp.csr_array(
            (np.ones(first.sum()), (np.flatnonzero(first), self._sources[first])), (height, original.m)
        )
        identity = sp.eye_array(height, format="csc")
        self._overlap_columns = identity[:, child_rows] - identity[:, parent_rows]
        self._cliques = self._cones()
        self.form = self._decomposed(self._matrix(original.K), self._padded(original.P))

    def _followed(self, original: LinearForm) -> "ChordalDecomposition":
        """The same decomposition of a form with the same pattern."""
        new = copy(self)
        new.original = original
        K = self.form.K if original.K is self.original.K else self._matrix(original.K)
        new.form = new._decomposed(K, self.form.P if original.P is self.original.P else self._padded(original.P))
        return new

    def _has_pattern_of(self, form: LinearForm) -> bool:
        """Whether `_split` would find in this form what it found in the original."""
        old = self.original
        zeros, old_zeros = ((each.offset == 0, each.h.cost == 0) for each in (form, old))
        return form.has_structure_of(old) and same((*zeros, form.K.row_counts > 0), (*old_zeros, old.K.row_counts > 0))

    def _decomposed(self, K: BlockMatrix, P: BlockMatrix | None) -> LinearForm:
        original, (height, overlaps) = self.original, self._overlap_columns.shape
        h = original.h.only(self._kept).followed_by(Separable.zero(height - self._kept.size))
        f, h = original.f.followed_by(Separable.zero(overlaps)), h.with_blocks(h.blocks + self._cliques)
        return LinearForm(f, h, K, self._selection @ original.offset, P, original.constant)

    def _matrix(self, K: BlockMatrix) -> BlockMatrix:
        selection = self._selection
        position = (selection.T @ np.arange(selection.shape[0])).astype(int)
        blocks = tuple(replace(block, rows=position[block.rows]) for block in K.blocks)
        return BlockMatrix(sp.hstack([selection @ K.sparse.matrix(), self._overlap_columns], format="csr"), blocks)

    def _padded(self, P: BlockMatrix | None) -> BlockMatrix | None:
        width = self.original.n + self._overlaps.size
        return P and P.padded(width, width)

    def _cones(self) -> tuple[Block, ...]:
        alike: dict[int, list[Array]] = {}
        for split, rows in zip(self._splits, self._rows):
            for clique, clique_rows in zip(split.tree, rows):
                alike.setdefault(clique.members.size, []).append(clique_rows)
        return tuple(Block(PSDCone(side), np.column_stack(rows), np.ones(len(rows))) for side, rows in alike.items())

    @classmethod
    def of(cls, form: LinearForm, earlier: "ChordalDecomposition | None" = None) -> "ChordalDecomposition | None":
        if earlier and earlier._has_pattern_of(form):
            return earlier._followed(form)
        splits: list[_Split] = []
        for block in form.h.blocks:
            if isinstance(cone := block.function, PSDCone) and cone.side >= SMALLEST:
                splits += filter(None, (_split(form, cone, rows) for rows in block.index.T))
        return cls(form, splits) if splits else None

    def scale(self, original: Array) -> Array:
        """Scaling factors for the new (x, z): a share of a matrix entry has the factor of that entry.

        Equilibrating the new K would not do. Its overlap columns, which hold no data, outnumber the others, and pull
        the factors within a clique many orders of magnitude apart.
        """
        of_x, of_z = np.split(original, [self.original.n])
        return np.concatenate([of_x, of_z[self._overlaps], of_z[self._sources]])

    def restore(self, point: Point, steps: Array) -> Point:
        """The cliques' matrices are added up, and their dual matrices are completed to a whole one."""
        form, n = self.original, self.original.n
        z = np.bincount(self._sources, point.z, form.m)
        y = np.empty(form.m)
        y[self._kept] = point.y[: self._kept.size]
        for split, rows in zip(self._splits, self._rows):
            blocks = [unpack(-point.y[clique_rows, None])[0] for clique_rows in rows]
            normal = -pack(completed(split.tree, blocks, split.cone.side)[None])
            index = split.rows[:, None]
            step = steps[n + index]
            z[index] = split.cone.prox(v := z[index] + step * normal, step)
            y[index] = (v - z[index]) / step
        return Point(point.x[:n], z, point.g[:n], y)


def _split(form: LinearForm, cone: PSDCone, rows: Array) -> _Split | None:
    packed, side = triangle(cone.side), cone.side
    used = (form.K.row_counts[rows] > 0) | (form.offset[rows] != 0) | (packed.rows == packed.cols)
    if used.mean() > 0.3 or form.h.cost[rows].any() or form.h.boxed[rows].any() or form.h.curvature[rows].any():
        return None
    pattern = sp.csc_array((np.ones(used.sum()), (packed.rows[used], packed.cols[used])), (side, side))
    tree = clique_tree(pattern, _cost, side // 2)
    if tree is None or sum(_cost(clique.members.size) for clique in tree) > WORTH * side**3:
        return None
    entries = [packed.positions[np.ix_(members, members)][np.triu_indices(members.size)] for members, _, _ in tree]
    return _Split(cone, rows, tree, entries)


def _cost(side: int) -> float:
    """The entries that a clique adds to the KKT matrix, plus a fixed cost that favours merging small ones."""
    return (side * (side + 1) / 2) ** 2 / 2 + 300
