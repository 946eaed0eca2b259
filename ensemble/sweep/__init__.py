"""The Monte Carlo sweep: every draw through every scenario, to bands and summaries."""
