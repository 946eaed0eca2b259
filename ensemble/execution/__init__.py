"""Runs chunks on threads or a cluster, checkpoints them, and publishes the output folder."""
