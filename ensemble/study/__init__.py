"""The study file: distributions, sampling, populations and scenarios."""
