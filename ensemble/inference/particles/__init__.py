"""Fits of stochastic models: a particle filter's likelihood, and particle MCMC on top of it."""
