"""The front end, which checks a program and lowers it to the IR in one pass.

`parser` makes the syntax tree. An architecture (`v1model` or `tna`) then walks a packet's whole
path through it, inlining every call, and `builder` collects the statements. While that goes on,
each name and expression stands for one of the things in `values`.
"""
