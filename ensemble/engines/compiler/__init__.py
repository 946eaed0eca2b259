"""Lowers a jaxpr to a graph of scalar operations, and optimises and schedules that graph."""
