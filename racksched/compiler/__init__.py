"""Compiles P4-16 for the software switches and the simulator. It knows nothing of RackSched.

`lower.lower` is the way in. It takes a program's text through `source` (tokens), `syntax` (a tree)
and `front` (checks and inlining) to the IR of `ir`. `shortcuts` specialises that for the usual
packets, and `back` turns it into Python, C or LLVM.
"""
