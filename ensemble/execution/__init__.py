"""Runs chunks on threads or a cluster, checkpoints them, and publishes the output folder.

A chunk is a range of consecutive draws that is computed and saved as one unit of work.
"""
