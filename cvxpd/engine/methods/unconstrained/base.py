"""What the descent methods have in common."""

from cvxpd.engine.methods.base import Method
from cvxpd.engine.settings import VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.forms import CompositeForm

NO_EXACT_METRIC = "virtual_queue takes gradient steps and has no exact metric for this model. Use metric='auto'."


class Descent(Method[VirtualQueue]):
    """With no constraint beyond X there are no queues, so `algorithm="virtual_queue"` selects one of these."""

    algorithm = VirtualQueue
    form = "composite"

    def splits(self, traits: Traits) -> bool:
        return False


def has_no_queues(traits: Traits) -> bool:
    """Whether the form is smooth plus separable, with no constraint beyond X."""
    return isinstance(traits.composite, CompositeForm) and not traits.composite.count
