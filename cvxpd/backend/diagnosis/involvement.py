"""What a conflict rests on, in detail: which entries, which attributes of variables, and which domains of atoms.

Attributes have no dual values, so the conflict is posed again on twins, which are copies of the variables without
their attributes. The attributes become constraints on the twins. Each narrowing is confirmed by a certificate.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint

from cvxpd.backend.diagnosis.conditions import (
    Condition,
    attributes_of,
    domains_of,
    entries_of,
    is_limited,
    is_opaque,
    variables_of,
)
from cvxpd.backend.diagnosis.conflict import CUTS, Conflict
from cvxpd.backend.diagnosis.entries import nodes_of, weights_of

#: The most constraints that get a solve each, to learn whether only their atoms' domains matter.
DOMAIN_TRIALS = 8
#: The attributes that say what kind of array a variable is, and which its twin keeps.
STRUCTURE = ("complex", "imag", "symmetric", "diag", "hermitian", "sparsity")


class Involvement:
    def __init__(self, conflict: Conflict) -> None:
        self.trials, self.conditions = conflict.trials, conflict.kept + conflict.background
        #: Variables whose attributes hold throughout, so that it is not known whether they take part.
        self.unexamined = [
            variable for variable in variables_of(self.conditions) if is_limited(variable, self.trials.gp)
        ]
        #: The size of each entry's dual value in the last certificate. Until there is one, any entry may take part.
        self.weights: dict[Condition, np.ndarray] = {}

    def narrow(self) -> None:
        """Raises Stop if a limit is reached."""
        written = [condition for condition in self.conditions if isinstance(condition.source, Constraint)]
        domains = [
            (condition, found) for condition in written if (found := domains_of(condition.source, self.trials.gp))
        ]
        for condition, found in domains[:DOMAIN_TRIALS]:
            self._try([part for other in self.conditions for part in (found if other is condition else [other])])
        if self.unexamined:
            self._expose_attributes()
        if not self.weights and any(
            condition.plain and entries_of(condition).size > 1 for condition in self.conditions
        ):
            self._try(self.conditions)
        while self.weights and any(self._try(support) for support in self._supports()):
            pass

    def _try(self, conditions: list[Condition]) -> bool:
        """Whether these conditions are infeasible. If so, they replace the present ones."""
        posed = {condition: condition.posed() for condition in conditions}
        query = self.trials.feasibility([part for parts in posed.values() for part in parts])
        if self.trials.solve(query) != cp.INFEASIBLE:
            return False
        self.conditions = conditions
        self.weights = {condition: weights_of(parts[0]) for condition, parts in posed.items() if condition.plain}
        return True

    def _supports(self) -> list[list[Condition]]:
        """The conditions without their entries of zero dual value. No user's constraint is dropped whole."""
        top, supports = max(np.nanmax(weights, initial=0) for weights in self.weights.values()), {}
        for cut in CUTS:
            narrowed, dropped = [], 0
            for condition in self.conditions:
                idle = self.weights[condition] <= cut * top if condition.plain else np.array([False])
                if not idle.any() or (idle.all() and condition.cause is None):
                    narrowed.append(condition)
                    continue
                dropped += idle.sum()
                narrowed += [] if idle.all() else [replace(condition, entries=entries_of(condition)[~idle])]
            supports[dropped] = narrowed
        return [narrowed for dropped, narrowed in supports.items() if dropped]

    def _expose_attributes(self) -> None:
        """A variable stays as it is in a constraint that cannot be copied, or that is convex only by its sign."""
        gp, twins = self.trials.gp, {variable.id: _twin(variable, self.trials.gp) for variable in self.unexamined}
        while True:
            copies = {
                condition: [_copy(part, twins, gp) for part in condition.constraints] for condition in self.conditions
            }
            failed = [condition for condition, parts in copies.items() if any(part is None for part in parts)]
            stuck = {variable.id for variable in variables_of(failed)} & set(twins)
            if not stuck:
                break
            twins = {key: twin for key, twin in twins.items() if key not in stuck}
        bare = [
            condition if condition in failed else replace(condition, constraints=parts)
            for condition, parts in copies.items()
        ]
        exposed = [variable for variable in self.unexamined if variable.id in twins]
        attributes = [part for variable in exposed for part in attributes_of(variable, twins[variable.id], gp)]
        if twins and (self._try(bare) or self._try(bare + attributes)):
            self.unexamined = [variable for variable in self.unexamined if variable.id not in twins]


def _twin(variable: cp.Variable, gp: bool) -> cp.Variable:
    attributes = {name: variable.attributes[name] for name in STRUCTURE}
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        attributes["hermitian" if variable.is_complex() else "symmetric"] = True
    twin = cp.Variable(variable.shape, variable.name(), pos=gp, **attributes)
    return twin.set_label(variable.label) if variable.label else twin


def _copy(constraint: Constraint, twins: dict[int, cp.Variable], gp: bool) -> Constraint | None:
    copies: dict[int, cp.Expression] = {}
    for node in nodes_of(*constraint.args):
        if is_opaque(node):
            return None
        args = [copies[id(arg)] for arg in node.args]
        if isinstance(node, cp.Variable):
            copies[id(node)] = twins.get(node.id, node)
        else:
            copies[id(node)] = node if all(new is old for new, old in zip(args, node.args)) else node.copy(args)
    copy = constraint.copy([copies[id(arg)] for arg in constraint.args])
    return copy if gp or copy.is_dcp() else None
