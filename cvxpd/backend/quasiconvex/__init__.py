"""Solves with qcp=True: a bisection over convex feasibility problems."""
