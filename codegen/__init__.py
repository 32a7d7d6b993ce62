"""Turns a rack into the text of a P4 program, and runs the real compilers on it.

Start at `generate`. The entries that the program's tables need are `racksched.tables`' job.
"""
