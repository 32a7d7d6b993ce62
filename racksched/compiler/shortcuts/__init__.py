"""Makes a separate, much shorter copy of a program for each usual kind of packet.

`kinds` finds the kinds, `walker` works out what is left of the program for one of them, and
`knowledge` is what the walker knows as it goes. The C and Python back ends both use the result.
"""
