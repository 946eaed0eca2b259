"""Tests of a finished fit against its own data and its priors."""
