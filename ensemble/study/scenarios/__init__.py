"""Scenarios, their interventions, and which of their unknowns are the same."""
