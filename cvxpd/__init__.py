"""A CVXPY solver that keeps the structure of a model."""
