"""Small programs of either method, by `kernels.simplex`, with a solver behind it."""
