"""Draws from one region's posterior: its modes, the corrected Laplace approximation, and NUTS."""
