"""Runs an algorithm on a form: dispatch, metrics, weights, the driver, the stopping test and certificates."""
