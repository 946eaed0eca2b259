"""Distributions, and points to draw from them."""
