"""The graph as one SIMD kernel in which each lane is a draw, and the counting of its rows."""
