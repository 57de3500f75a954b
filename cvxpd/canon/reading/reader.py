"""The interface that the rules use while the tree is being read."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from cvxpy import Expression
from cvxpy.constraints.constraint import Constraint

from cvxpd.canon.reading.affine import Affine, Shape
from cvxpd.canon.reading.constants import Snapshot, shaped
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.model import Model, Trace
from cvxpd.canon.reading.slots import Datum, Slot, Source
from cvxpd.canon.reading.tape import Kind
from cvxpd.linalg.arrays import Array, Matrix


class Reader(ABC):
    def __init__(self, snapshot: Snapshot, curvatures: Curvatures) -> None:
        self.snapshot, self.curvatures, self.model = snapshot, curvatures, Model()
        self.tape = self.model.tape
        #: Whether a quad_form may go into P, as it can in the objective. Otherwise it becomes a sum of squares.
        self.keeps_quadratics = False
        self._bounds: dict[int, Affine] = {}
        self._parametric: dict[int, Datum] = {}

    @abstractmethod
    def read(self, expression: Expression) -> Affine:
        """The expression in the tape's columns."""

    @abstractmethod
    def define(self, expression: Expression, affine: Affine) -> None:
        """From now on, read the expression as this."""

    @abstractmethod
    def impose(self, constraint: Constraint) -> Trace: ...

    def argument(self, expression: Expression) -> Affine:
        """The expression without atoms. One that has some is lifted: a new variable bounds it, above if it is convex.

        That is valid for the argument of an atom, because DCP has made sure that the atom is monotone in it.
        """
        affine = self.read(expression)
        if not affine.has_atoms or self.curvatures.is_affine(expression):
            return affine
        if id(expression) not in self._bounds:
            bound = self._bounds[id(expression)] = self.new_variable(expression.shape)
            self.at_most_zero(affine - bound if self.curvatures.is_convex(expression) else bound - affine)
            self.model.lifted.append(expression)
        return self._bounds[id(expression)]

    def datum(self, expression: Expression) -> Datum:
        """The value of a constant, dense or sparse as it came, with a slot if it depends on Parameters."""
        if id(expression) not in self._parametric:
            parameters: set[int] = set()
            value = self.snapshot.evaluate(expression, parameters)
            if not parameters:
                return Datum(value)
            self._parametric[id(expression)] = Datum(value, Slot(Source(expression, parameters)))
        return self._parametric[id(expression)]

    def dense(self, expression: Expression) -> Datum:
        return self.datum(expression).then(shaped, expression.shape)

    def constant_first(self, atom: Expression) -> tuple[Expression, Expression]:
        left, right = atom.args
        return (left, right) if self.curvatures.is_constant(left) else (right, left)

    def matrix(self, expression: Expression) -> Matrix:
        """The value of a constant that gets no slot, so that a change of its Parameters means a new reading."""
        return self.snapshot.evaluate(expression, self.model.built_in)

    def array(self, expression: Expression) -> Array:
        return shaped(self.matrix(expression), expression.shape)

    def new_variable(self, shape: Shape) -> Affine:
        return Affine.of(self.tape.columns(shape, Kind.VARIABLE))

    def at_most_zero(self, affine: Affine) -> Array:
        self.model.inequalities.append(rows := self.tape.record(affine))
        return rows

    def equal_to_zero(self, affine: Affine) -> Array:
        self.model.equations.append(rows := self.tape.record(affine))
        return rows


#: A rule gives an atom's value in the tape's columns, or None to leave the atom to CVXPY's cone rule.
Rule = Callable[[Reader, Expression], Affine | None]
