"""Draws from one region's posterior: its mode, the Laplace approximation, and NUTS."""
