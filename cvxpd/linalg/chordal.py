"""The clique tree of a chordal extension of a sparsity pattern, and positive semidefinite completion on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.ordering import eliminate


class Clique(NamedTuple):
    """A node of a clique tree. Whatever it shares with the cliques before it, it shares with its parent."""

    members: Array
    #: Marks the members that the parent has too.
    shared: Array
    #: The parent's place in the list, or -1.
    parent: int


def clique_tree(upper: Matrix, cost: Callable[[int], float], largest: int) -> list[Clique] | None:
    """The cliques of a symbolic Cholesky factor, parents first. None if one would have over `largest` members.

    A child is merged into its parent where that lowers the sum of `cost` over the cliques' sizes.
    """
    elimination = eliminate(upper)
    side = upper.shape[0]
    if elimination.counts.max() >= largest:
        return None
    neighbours, pointers = elimination.graph.lists
    linked = np.split(np.argsort(elimination.order)[neighbours], pointers[1:-1])
    members = [{later for later in linked[node].tolist() if later >= j} for j, node in enumerate(elimination.order)]
    members.append(set())
    parents = elimination.parent.tolist()
    absorbed = set[int]()
    for node, parent in enumerate(parents):
        members[parent] |= members[node] - {node} if parent < side else set()
    for node, parent in enumerate(parents):
        child, above = members[node], members[parent]
        if parent < side and cost(len(child | above)) <= cost(len(child)) + cost(len(above)):
            above |= child
            absorbed.add(node)
    tree = list[Clique]()
    place = {side: -1}  # For each node, the position in `tree` of the clique that holds it.
    for node in reversed(range(side)):
        parent = place[parents[node]]
        place[node] = parent if node in absorbed else len(tree)
        if node not in absorbed:
            nodes = np.sort(elimination.order[list(members[node])])
            tree.append(Clique(nodes, np.isin(nodes, tree[parent].members if parent >= 0 else []), parent))
    return tree


def completed(tree: list[Clique], blocks: list[Array], side: int) -> Array:
    """A semidefinite matrix of least rank with these blocks on the cliques, as far as they agree where they overlap.

    Each block is factored as FF', and F is rotated to match the rows already placed (orthogonal Procrustes).
    """
    vectors = np.zeros((side, max(clique.members.size for clique in tree)))
    for (members, shared, _), block in zip(tree, blocks):
        values, basis = np.linalg.eigh(block)
        factor = np.pad(basis * np.sqrt(np.maximum(values, 0)), ((0, 0), (0, vectors.shape[1] - members.size)))
        left, _, right = np.linalg.svd(factor[shared].T @ vectors[members[shared]])
        vectors[members[~shared]] = factor[~shared] @ left @ right
    return vectors @ vectors.T
