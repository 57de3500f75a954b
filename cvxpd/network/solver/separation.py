"""A rank's form taken apart into its agents again.

All the agents of a rank are compiled into one form. Whatever steers the iteration must still depend on an agent's own
data alone, or on what has been sent: otherwise it would be a reduction that no one counts, and the iterates would
depend on which agents share a process.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.penalty.coordinate_scales import coordinate_scales
from cvxpd.engine.metrics.penalty.data_sizes import DataSizes
from cvxpd.engine.metrics.penalty.equilibration import tied
from cvxpd.forms import LinearForm
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.linalg.arrays import Array, join
from cvxpd.linalg.operators.base import Sparse
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock
from cvxpd.network.solver.local_kkt import components


def agents_of(form: LinearForm, places: Array, nodes: Array) -> Array:
    """For each entry of u = (x, z) its agent, numbered from zero. Place k belongs to the node `nodes[k]`.

    An agent is all that matrices and functions connect to a node's places. What they connect to none has no bearing on
    the network, and counts as one more agent.
    """
    component = components(form.K, form.P)[0]
    # A graph of these components, with one more vertex for each node and for each set of entries that a function joins.
    tails, heads, size = [], [], component.max() + 1
    for entries, labels in [(places, nodes), *(pair for block in form.joint.blocks for pair in _joined(block))]:
        tails.append(component[entries])
        heads.append(size + labels)
        size += labels.max(initial=0) + 1
    ties = sp.coo_array((np.ones(sum(map(len, tails)), bool), (join(tails, int), join(heads, int))), shape=(size, size))
    merged = sp.csgraph.connected_components(ties, directed=False)[1][component]
    return np.unique(np.where(np.isin(merged, merged[places]), merged, -1), return_inverse=True)[1]


def own_scales(form: LinearForm, agents: Array, places: Array) -> Array:
    """Each agent's `coordinate_scales`, with the geometric mean one over its places, so that agents' units agree.

    The form has a row for each place.
    """
    if form.K.entries == form.n == places.size:  # Those rows are all that there is to equilibrate.
        return tied(form.joint, np.ones(agents.size))
    scale = np.empty(agents.size)
    of_agents = [coordinate_scales(DataSizes(part), by_norms=False) for part in _parts(form, agents)]
    scale[np.argsort(agents, kind="stable")] = join(of_agents)
    logs, counts = (np.bincount(agents[places], terms, agents.max() + 1) for terms in (np.log(scale[places]), None))
    return tied(form.joint, scale / np.exp(logs / np.maximum(counts, 1))[agents])


def _joined(block: Block) -> Iterator[tuple[Array, Array]]:
    """The entries of a block that has groups of several, each with a label of its group or of its constraint."""
    if isinstance(block.function, Sublevel):
        members, owners = _members(block), block.function.owners
        labels = [np.tile(owner, member.size) for member, owner in zip(members, owners)]
        yield join([member.index.ravel() for member in members], int), join(labels, int)
    elif block.size > 1:
        yield block.index.ravel(), np.tile(np.arange(block.groups), block.size)


def _members(block: Block) -> list[Block]:
    """A sublevel set holds the constraints of all agents in one group. Its members accept the same steps, and split.

    They get no weight and no shift, since the set has no slope or position to be scaled.
    """
    if not isinstance(block.function, Sublevel):
        return [block]
    return [
        member.replace(index=block.index[member.index, 0], weight=np.zeros(member.groups), shift=None)
        for member in block.function.members
    ]


def _parts(form: LinearForm, agents: Array) -> Iterator[LinearForm]:
    """Each agent's form, with its coordinates in their order. Of P it keeps the diagonal, as a curvature."""
    count = agents.max() + 1
    columns, rows = _Split(agents[: form.n], count), _Split(agents[form.n :], count)
    f = form.f if form.P is None else form.f.replace(curvature=form.f.curvature + np.abs(form.P.diagonal()))
    blocks: list[list[MatrixBlock]] = [[] for _ in range(count)]
    for block in form.K.blocks:
        moved = replace(block, rows=rows.position[block.rows], columns=columns.position[block.columns])
        blocks[agents[block.columns[0]]].append(moved)
    sparse = sp.csr_array(form.K.sparse.array)[rows.order]
    indices, offset = columns.position[sparse.indices].astype(sparse.indices.dtype), form.offset[rows.order]
    for of_x, of_z, span, own_blocks in zip(columns.functions(f), rows.functions(form.h), rows.spans, blocks):
        starts = sparse.indptr[span.start : span.stop + 1]
        entries = slice(starts[0], starts[-1])
        K = Sparse.from_csr(sparse.data[entries], indices[entries], starts - starts[0], (of_z.size, of_x.size))
        yield LinearForm(of_x, of_z, BlockMatrix(K, tuple(own_blocks)), offset[span])


class _Split:
    """Some entries, sorted by their agents."""

    def __init__(self, agents: Array, count: int) -> None:
        self.agents, self.order = agents, np.argsort(agents, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(agents, minlength=count))])
        #: Each agent's part of `order`, and each entry's position among those of its agent.
        self.spans = [slice(*pair) for pair in pairwise(starts.tolist())]
        self.position = np.argsort(self.order) - starts[agents]

    def functions(self, function: Separable) -> Iterator[Separable]:
        """Each agent's part of a function of these entries."""
        blocks: list[list[Block]] = [[] for _ in self.spans]
        for block in chain.from_iterable(map(_members, function.blocks)):
            owners = self.agents[block.index[0]]
            order, moved = np.argsort(owners, kind="stable"), block.replace(index=self.position[block.index])
            for groups in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                blocks[owners[groups[0]]].append(moved.only(groups))
        fields = function.cost, function.curvature, function.centre, function.lower, function.upper
        cost, curvature, centre, lower, upper = (field[self.order] for field in fields)
        for span, own_blocks in zip(self.spans, blocks):
            yield Separable(cost[span], curvature[span], centre[span], lower[span], upper[span], tuple(own_blocks))
