"""A rack in Mininet, inside namespaces of its own."""
