"""The `fused` engine, which compiles the graph to one SIMD kernel with a draw in each lane."""
