"""Turns a rack into a P4 program, and runs the compilers on it."""
