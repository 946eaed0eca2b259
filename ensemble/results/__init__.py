"""Reducers, summaries and the store."""
