"""Example racks and services."""
