"""What every compiled module builds on: C types, memory that NumPy owns, and loops over vectors."""
