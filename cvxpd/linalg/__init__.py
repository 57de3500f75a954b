"""Linear operators, equilibration, cone scalings, and the KKT solvers with their factorisations."""
