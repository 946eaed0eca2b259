"""A small compiler from a jaxpr to one SIMD kernel, in which each lane is a draw.

`lowering` turns arrays into scalars in a `graph`, which folds, merges and hoists them. `emission`
writes the graph as LLVM IR, and `engine` compiles and calls it.
"""
