"""Linear operators, cone scalings, and the KKT solvers with their factorisations."""
