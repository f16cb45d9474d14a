"""Small programs of either method, by `kernels.simplex`, with a solver behind it.

admission    which stages the kernel takes
routes       its place among the routes
loading      when a job is large enough to load it
backend      what goes to the kernel, and what to the solver
kernel       one call
structure    a program's columns and rows
arrays       their numbers
formulas     those that depend on the parameters
next_values  lines, weights or cuts
"""
