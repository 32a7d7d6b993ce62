"""Works out what a switch's tables should hold, for a rack and its servers' states.

`codegen` makes a program's text, which does not depend on which servers are members. This room
makes the entries, which do. It does no I/O: the controller writes the entries to a running
switch, and the simulator builds them into its model.
"""
