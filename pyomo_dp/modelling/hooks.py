"""Replaced by `indexing`."""
