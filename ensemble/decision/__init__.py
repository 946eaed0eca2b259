"""Optimisation of a plan under uncertainty, and the value of information. Start at `analysis`."""
