"""CVXPY's solver protocol: the hook, options, statuses and the log."""
