"""Bayesian inference: fits a study's unknowns to data. Start at `fitting.py`."""
