"""Checks a program, and lowers it to the IR."""
