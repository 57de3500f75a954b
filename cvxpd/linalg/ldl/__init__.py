"""Sparse LDL' of a quasi-definite matrix, without pivoting.

The phases are the usual ones: an `ordering` of the pattern's `graph` (with `envelope` as a cheap alternative), the
elimination tree and the supernodes in `symbolic`, and the values and the solves in `numeric`. `analysis` chooses the
order and estimates the cost.
"""
