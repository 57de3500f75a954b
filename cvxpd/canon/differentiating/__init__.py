"""The chain rule from the Parameters to the optimality conditions: through constant expressions, slots and the tape."""
