"""Engines run a function of one draw over a batch of draws."""
