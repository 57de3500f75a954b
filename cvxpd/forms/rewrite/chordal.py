"""A large sparse matrix inequality as many small ones.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite matrices on the cliques.
Each entry keeps its row, in the first clique that has it. New variables pass shares of it on to the others.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import PSDCone
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.chordal import Clique, clique_tree, completed
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.packing import pack, triangle, unpack

#: A matrix is split if it is this large, and its cliques cost at most this share of the cube of its side.
SMALLEST, WORTH = 80, 0.01


@dataclass(frozen=True, eq=False)
class _Split:
    """One matrix: its rows in the original form, and the packed positions of each clique's entries among them."""

    cone: PSDCone
    rows: Array
    tree: list[Clique]
    entries: list[Array]


class ChordalDecomposition:
    def __init__(self, original: LinearForm, splits: list[_Split]) -> None:
        self.original, self._splits = original, splits
        self._kept = np.delete(np.arange(original.m), np.concatenate([split.rows for split in splits]))
        # For each new row, the original one that it is a share of, and whether it is the one that holds its data.
        sources, firsts = [self._kept], [np.ones(self._kept.size, bool)]
        takers, givers, height = [], [], self._kept.size
        self._rows: list[list[Array]] = []
        for split in splits:
            self._rows.append(rows := [])
            for (members, shared, parent), entries in zip(split.tree, split.entries):
                own = triangle(members.size)
                rows.append(np.arange(height, height := height + entries.size))
                sources.append(split.rows[entries])
                firsts.append(~(again := shared[own.rows] & shared[own.cols]))
                takers.append(rows[-1][again])
                givers.append(rows[parent][np.searchsorted(split.entries[parent], entries[again])])
        self._sources, first, taking = np.concatenate(sources), np.concatenate(firsts), np.concatenate(takers)
        self._overlaps = self._sources[taking]
        selection = sp.csr_array(
            (np.ones(first.sum()), (np.flatnonzero(first), self._sources[first])), (height, original.m)
        )
        identity = sp.eye_array(height, format="csc")
        passing = identity[:, taking] - identity[:, np.concatenate(givers)]
        position = (selection.T @ np.arange(height)).astype(int)
        blocks = tuple(replace(tile, rows=position[tile.rows]) for tile in original.K.blocks)
        K = BlockMatrix(sp.hstack([selection @ original.K.sparse.matrix(), passing], format="csr"), blocks)
        h = original.h.only(self._kept).followed_by(Separable.zero(height - self._kept.size))
        f, h = original.f.followed_by(Separable.zero(taking.size)), h.with_blocks(h.blocks + self._cones())
        P = original.P and original.P.padded(f.size, f.size)
        self.form = LinearForm(f, h, K, selection @ original.offset, P, original.constant)

    def _cones(self) -> tuple[Block, ...]:
        alike: dict[int, list[Array]] = {}
        for split, rows in zip(self._splits, self._rows):
            for clique, own in zip(split.tree, rows):
                alike.setdefault(clique.members.size, []).append(own)
        return tuple(Block(PSDCone(side), np.column_stack(own), np.ones(len(own))) for side, own in alike.items())

    @classmethod
    def of(cls, form: LinearForm) -> "ChordalDecomposition | None":
        cones = [(own.function, own.index.T) for own in form.h.blocks if isinstance(own.function, PSDCone)]
        found = (_split(form, cone, rows) for cone, matrices in cones if cone.side >= SMALLEST for rows in matrices)
        return cls(form, splits) if (splits := list(filter(None, found))) else None

    def scale(self, original: Array) -> Array:
        """Scaling factors for the new (x, z): a share of a matrix entry has the factor of that entry.

        Equilibrating the new K would not do. Its overlap columns, which hold no data, outnumber the others, and pull
        the factors within a clique many orders of magnitude apart.
        """
        of_x, of_z = np.split(original, [self.original.n])
        return np.concatenate([of_x, of_z[self._overlaps], of_z[self._sources]])

    def restore(self, point: Point, steps: Array) -> Point:
        form, n = self.original, self.original.n
        z, y = np.bincount(self._sources, point.z, form.m), np.empty(form.m)
        y[self._kept] = point.y[: self._kept.size]
        for split, rows in zip(self._splits, self._rows):
            blocks = [unpack(-point.y[own, None])[0] for own in rows]
            index, normal = split.rows[:, None], -pack(completed(split.tree, blocks, split.cone.side)[None])
            step = steps[n + index]
            z[index] = split.cone.prox(v := z[index] + step * normal, step)
            y[index] = (v - z[index]) / step
        return Point(point.x[:n], z, point.g[:n], y)


def _split(form: LinearForm, cone: PSDCone, rows: Array) -> _Split | None:
    own, side = triangle(cone.side), cone.side
    used = (form.K.row_counts[rows] > 0) | (form.offset[rows] != 0) | (own.rows == own.cols)
    if used.mean() > 0.3 or form.h.cost[rows].any() or form.h.boxed[rows].any() or form.h.curvature[rows].any():
        return None
    pattern = sp.csc_array((np.ones(used.sum()), (own.rows[used], own.cols[used])), (side, side))
    tree = clique_tree(pattern, _cost, side // 2)
    if tree is None or sum(_cost(clique.members.size) for clique in tree) > WORTH * side**3:
        return None
    entries = [own.positions[np.ix_(members, members)][np.triu_indices(members.size)] for members, _, _ in tree]
    return _Split(cone, rows, tree, entries)


def _cost(side: int) -> float:
    """What a clique adds to the factorisation, in entries, and a charge for having it at all."""
    return (side * (side + 1) / 2) ** 2 / 2 + 300
