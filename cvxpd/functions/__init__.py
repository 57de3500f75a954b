"""Convex functions and sets, each with a cheap prox."""
