"""The ends in C, built at first use: a protocol core, synthetic servers and a load generator."""

from racksched.native.library import problem

__all__ = ["problem"]
