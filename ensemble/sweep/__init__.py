"""Chunks of draws, run on threads or a cluster, saved as they finish."""
