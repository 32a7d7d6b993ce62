"""The rack and its workloads."""
