"""What one solve of a network leaves for the next: the compiled agents, and the point and penalties that it reached."""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary, ref

import cvxpy as cp
import numpy as np

from cvxpd.backend.network.copies import Copies
from cvxpd.backend.network.rank_checks import digest
from cvxpd.backend.network.request import Layout, Request
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.reading.constants import leaf_value
from cvxpd.linalg.arrays import Array, as_array
from cvxpd.network.solver.workspace import NetworkWorkspace, WarmStart


@dataclass
class Memory:
    """The cache of one network. It lives as long as the rank's first agent, and holds no reference to any agent."""

    #: The agents and how they were tied together, which must be unchanged for the cache to be valid.
    identity: tuple
    _constraints: list[int] | None = None
    _compiled: tuple[Copies, Prepared] | None = None
    #: A random id of the solve that `_warm` comes from, the same on all its ranks.
    _solve: int | None = None
    _warm: WarmStart | None = None
    _parameters: dict[int, Array] | None = None
    _written: dict[int, Array] | None = None

    @classmethod
    def of(cls, request: Request, layout: Layout) -> "Memory":
        identity = (
            [(node, ref(problem)) for node, problem in request.agents.items()],
            [_identity(variable) for variable in request.shared],
            [(members.tolist(), positions) for members, positions in layout.groups],
            (layout.links.graph.nodes, layout.shapes),
        )
        key = next(iter(request.agents.values()), Memory)
        if key not in _MEMORIES or _MEMORIES[key].identity != identity:
            _MEMORIES[key] = cls(identity)
        return _MEMORIES[key]

    def compiled(self, request: Request, layout: Layout) -> tuple[Copies, Prepared]:
        """Only agents with Parameters are kept, since the others are seldom solved twice and may be large."""
        constraints = [resource.constraint.id for resource in request.resources]
        if self._compiled and constraints == self._constraints:
            copies, prepared = self._compiled
            try:
                prepared = prepared.refreshed()
            except ValueError:  # Compiling finds the same fault, and names its agent.
                prepared = copies.compiled()
        else:
            copies = Copies(request, layout)
            prepared = copies.compiled()
        self._compiled, self._constraints = (copies, prepared) if copies.problem.parameters() else None, constraints
        return copies, prepared

    def recall(self, workspace: NetworkWorkspace, copies: Copies, request: Request, wanted: bool | None) -> None:
        """Warm-start the workspace from the last solve, if all ranks took part in it and want that.

        `wanted` is the user's `warm_start`. True wants it unless the user has set other values since, and None wants it
        if any Parameter has changed.
        """
        warm, self._warm = self._warm, None
        usable = warm is not None and wanted is not False and warm.fits(workspace.network)
        if usable and wanted:
            usable = _same(_values(request), self._written)
        changed = wanted or not _same(_parameters(copies), self._parameters)
        alike = usable and warm is not None and workspace.form.has_structure_of(warm.form)
        of_ranks = workspace.network.links.transport.everyone(
            (self._solve if usable else None, changed, alike, uuid4().int)
        )
        solves, changes, structures, names = zip(*of_ranks)
        if warm is not None and None not in solves and len(set(solves)) == 1 and any(changes):
            workspace.resume(warm, with_weights=all(structures))
        self._solve = names[0]

    def keep(self, warm: WarmStart, copies: Copies, request: Request) -> None:
        self._warm, self._parameters, self._written = warm, _parameters(copies), _values(request)


_MEMORIES: WeakKeyDictionary[Any, Memory] = WeakKeyDictionary()


def _identity(shared: cp.Variable) -> tuple:
    """Copies refer to a bound that is a Parameter, but duplicate an array, so an array counts by its values."""
    sides = shared.bounds or ()
    return shared.id, [id(side) if isinstance(side, cp.Expression) else digest(as_array(side)) for side in sides]


def _parameters(copies: Copies) -> dict[int, Array]:
    return {parameter.id: np.array(as_array(leaf_value(parameter))) for parameter in copies.problem.parameters()}


def _values(request: Request) -> dict[int, Array]:
    variables = [
        *request.shared,
        *(variable for problem in request.agents.values() for variable in problem.variables()),
    ]
    return {variable.id: np.array(as_array(leaf_value(variable))) for variable in variables}


def _same(now: dict[int, Array], before: dict[int, Array] | None) -> bool:
    return before is not None and now.keys() == before.keys() and all(np.array_equal(now[k], before[k]) for k in now)
