"""Follows a plan to a verdict: limits, the stopping test and certificates."""
