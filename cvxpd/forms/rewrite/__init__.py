"""Equivalent forms whose cones can be scaled better, each with the way back to the original."""
