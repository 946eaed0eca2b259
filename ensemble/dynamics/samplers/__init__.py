"""Exact binomial and Poisson samplers, whose code all the engines share."""
