"""Checks that measure a model: its numerical error, twin runs, and a ledger of what is clipped."""
