"""Batches on GPUs."""
