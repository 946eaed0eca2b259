"""Compiles a float64 function of a vector and of shared data, with its reverse-mode derivative.

A sweep's kernel streams a loop's rows out. A fit computes with them, and runs the loop backwards.
So this package adds arrays in memory to the fused compiler. Start at `native.py`, which calls:

    lowering.py    jaxpr to a source graph, which keeps exp, max and the like as single nodes
    copying.py     source graph to the kernel's graph, in which those nodes are expanded
    reverse.py     the adjoint of the source graph, built in the kernel's graph
    emission.py    the kernel's graph to LLVM IR
"""
