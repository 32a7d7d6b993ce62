"""Sweeps, comparisons and plots, over the simulator or the testbed."""
