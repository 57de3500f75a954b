"""The front end of networks: `solve_network`, `consensus` and MPI."""
