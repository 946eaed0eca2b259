"""Uncertainty for epidemic models."""
