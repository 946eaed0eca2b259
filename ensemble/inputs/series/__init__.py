"""Dated series of counts from surveillance tables."""
