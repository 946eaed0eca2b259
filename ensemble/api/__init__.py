"""Whole jobs, from a study to a finished folder, for both Python and the command."""
