"""The built-in and XDP switches, behind one P4Runtime service."""
