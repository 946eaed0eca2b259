"""Draws that a study takes from elsewhere: a table, a sampler's output or a fit."""
