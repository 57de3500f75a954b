"""Solves a form. Pickles name `report` and `settings`, which must therefore stay where they are."""
