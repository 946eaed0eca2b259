"""Exact random counts, written once for every engine."""
