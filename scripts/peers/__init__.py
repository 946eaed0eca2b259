"""The same jobs, written by hand in other tools, for the benchmark to time and to compare."""
