"""Sparse LDL' of a quasi-definite matrix, without pivoting. `factor.py` is the way in.

The phases are the usual ones: `ordering` (with `envelope` as a cheap alternative), the elimination tree and column
counts in `etree`, the supernodes and their row indices in `symbolic`, and the values and the solves in `numeric`.
"""
