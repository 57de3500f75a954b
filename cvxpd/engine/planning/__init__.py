"""Chooses the method that runs a form, and those that take over if it stalls."""
