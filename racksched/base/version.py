"""The version. Packaging, `--version`, bundles and the C library all take it from here."""

__version__ = "0.3.0"
