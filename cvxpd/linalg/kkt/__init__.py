"""Solvers for the KKT system of ADMM, and the cost model that chooses among them."""
