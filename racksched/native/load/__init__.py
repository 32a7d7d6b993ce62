"""The load generator in C, and the synthetic servers that answer it."""
