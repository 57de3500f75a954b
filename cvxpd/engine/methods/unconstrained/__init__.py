"""Descent methods, for forms that have no constraint beyond the set X."""
