"""Reusable model definitions.

Each module's `build()` returns the arguments of `dp.solve`, so that `dp.solve(**build())` solves
it, and `build() | {"grid": 41}` changes one.
"""
