"""A study's strata, their sizes and their contacts."""
