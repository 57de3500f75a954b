"""What kind of problem a form is, whatever it would cost to solve."""

from cvxpd.engine.metrics.penalty.cone_scaled import cone_scalings
from cvxpd.forms import CompositeForm, LinearForm, NotSeparable
from cvxpd.forms.rewrite.epigraph import liftable
from cvxpd.forms.smooth_plus_pwl import SmoothPlusPiecewiseLinear
from cvxpd.functions.norms import Max, NormInf
from cvxpd.functions.sublevel import Sublevel
from cvxpd.runtime.caching import cached_property

#: Up to this many non-linear constraints, queues or a search for their multipliers do better than cones.
FEW_CONSTRAINTS = 50


class Structure:
    """Each property is worked out when first needed."""

    def __init__(self, form: LinearForm) -> None:
        self.form = form

    @cached_property
    def polyhedral(self) -> bool:
        """Whether every block is piecewise linear."""
        return all(block.function.polyhedral for block in self.form.f.blocks + self.form.h.blocks)

    @cached_property
    def has_coupling(self) -> bool:
        """Whether a block of f ties variables together."""
        return any(not block.function.elementwise for block in self.form.f.blocks)

    @cached_property
    def has_cones(self) -> bool:
        """Whether some function has a cone scaling that is not diagonal."""
        return any(cone_scaling.map for cone_scaling in cone_scalings(self.form, with_maps=True).values())

    @cached_property
    def has_liftable(self) -> bool:
        """Whether some norm, maximum or non-linear constraint could be lifted to cones."""
        return any(map(liftable, self.form.joint.blocks))

    @cached_property
    def has_maxima(self) -> bool:
        """Tied entries of a maximum need a low penalty on their mean and a high one on their differences.

        No diagonal penalty gives that, except on the inequalities of its epigraph.
        """
        return any(isinstance(block.function, Max | NormInf) for block in self.form.joint.blocks)

    @cached_property
    def has_dear_search(self) -> bool:
        """Whether lifting would end a search for many multipliers, or for any around a prox that itself iterates."""
        functions = (block.function for block in self.form.joint.blocks if liftable(block))
        sets = (function for function in functions if isinstance(function, Sublevel))
        return any(
            member.function.iterative or (sublevel.bound.size > FEW_CONSTRAINTS and not member.function.polyhedral)
            for sublevel in sets
            for member in sublevel.members
        )

    @cached_property
    def composite(self) -> CompositeForm | NotSeparable:
        """The composite form, or the reason why there is none."""
        try:
            return CompositeForm(self.form)
        except NotSeparable as fault:
            return fault.with_traceback(None)  # Its frames would keep the data alive.

    @cached_property
    def smooth_plus_pwl(self) -> SmoothPlusPiecewiseLinear | None:
        return SmoothPlusPiecewiseLinear.of(self.form)

    @cached_property
    def strongly_convex(self) -> bool:
        return self.form.P is None and bool((self.form.f.curvature > 0).all())
