"""Hot loops: written once in plain Python, compiled once by Numba, and from then on loaded without it."""
