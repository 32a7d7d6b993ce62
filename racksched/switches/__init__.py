"""A software switch that runs a subset of P4-16. It knows nothing of RackSched."""
