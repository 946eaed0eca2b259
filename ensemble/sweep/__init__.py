"""The Monte Carlo sweep, which runs every draw in every scenario. Start at `monte_carlo`."""
