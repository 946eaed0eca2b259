"""Global sensitivity analysis, with one module for each method. Start at `analysis`."""
