"""Errors, limits, names and files: what every other folder uses."""
