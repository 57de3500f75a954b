"""What a solve asks of its process: BLAS threads, memory and the garbage collector."""
