"""How Python builds, loads and calls the C, and the C that only Python calls."""
