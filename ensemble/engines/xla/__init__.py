"""The program batched and compiled by XLA, for whatever the compiler lacks."""
