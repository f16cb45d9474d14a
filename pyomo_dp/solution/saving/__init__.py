"""A solution as plain data. docs/formats.md describes the format, which must stay readable.

file    the archive, its format number, and the check that it is the given model's
solved  values, cuts and settings
stages  variables, rows and laws
cuts    what `method="cuts"` adds
"""

from .file import load, save

__all__ = ["load", "save"]
