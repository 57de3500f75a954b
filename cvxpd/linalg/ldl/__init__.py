"""Sparse LDL' of a quasi-definite matrix: ordering, elimination tree, symbolic and numeric factorisation."""
