"""The cliques of a chordal extension of a sparsity pattern, and semidefinite matrices that are known only on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.etree import eliminate, inverse


class Clique(NamedTuple):
    """A node of a clique tree. Whatever it shares with the cliques before it, it shares with its parent."""

    members: Array
    #: Marks the members that the parent has too.
    shared: Array
    #: The parent's place in the list, or -1.
    parent: int


def clique_tree(upper: Matrix, cost: Callable[[int], float], largest: int) -> list[Clique] | None:
    """Parents come first, and absorb a child where that lowers the cost. None if a clique would be too large."""
    elimination, side = eliminate(upper), upper.shape[0]
    if elimination.counts.max() >= largest:
        return None
    graph = elimination.graph
    linked = np.split(inverse(elimination.order)[graph.neighbours], graph.pointers[1:-1])
    members = [{own for own in linked[node].tolist() if own >= j} for j, node in enumerate(elimination.order)]
    members.append(set())
    parents, absorbed = elimination.parent.tolist(), set[int]()
    for node, parent in enumerate(parents):
        members[parent] |= members[node] - {node} if parent < side else set()
    for node, parent in enumerate(parents):
        own, above = members[node], members[parent]
        if parent < side and cost(len(own | above)) <= cost(len(own)) + cost(len(above)):
            above |= own
            absorbed.add(node)
    tree, place = list[Clique](), {side: -1}
    for node in reversed(range(side)):
        parent = place[parents[node]]
        place[node] = parent if node in absorbed else len(tree)
        if node not in absorbed:
            nodes = np.sort(elimination.order[list(members[node])])
            tree.append(Clique(nodes, np.isin(nodes, tree[parent].members if parent >= 0 else []), parent))
    return tree


def completed(tree: list[Clique], blocks: list[Array], side: int) -> Array:
    """A semidefinite matrix of least rank with these blocks on the cliques, as far as they agree where they overlap.

    Each block is the Gram matrix of some vectors, which are turned so as to meet those that are already placed.
    """
    vectors = np.zeros((side, max(clique.members.size for clique in tree)))
    for (members, shared, _), block in zip(tree, blocks):
        values, basis = np.linalg.eigh(block)
        own = np.pad(basis * np.sqrt(np.maximum(values, 0)), ((0, 0), (0, vectors.shape[1] - members.size)))
        left, _, right = np.linalg.svd(own[shared].T @ vectors[members[shared]])
        vectors[members[~shared]] = own[~shared] @ left @ right
    return vectors @ vectors.T
