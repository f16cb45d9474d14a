"""Expressions as plain data, and what can be computed or proven about them.

A stage is read out of Pyomo once, into Terms. Terms do not change when the user's model does,
they pickle whatever rules built them, and NumPy, CasADi, Numba, SCIP and Pyomo can all run them.
"""
