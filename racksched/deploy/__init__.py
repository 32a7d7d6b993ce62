"""Bundles, P4 Studio, and the export for the P4 tutorials."""
