"""Exact binomial, Poisson and gamma samplers, whose code all the engines share."""
