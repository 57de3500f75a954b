"""What a solve asks of its process: BLAS threads, memory, the garbage collector, warnings and locks."""
