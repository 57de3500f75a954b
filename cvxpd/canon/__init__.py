"""From a CVXPY expression tree to a form, and from its solution back to values and multipliers."""
