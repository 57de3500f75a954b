"""Tools to learn from: what became of a model, how solvers compare on it, and how a solve converged."""
