"""P4 text, to a checked IR, to Python or C. It knows nothing of RackSched."""
