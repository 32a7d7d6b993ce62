"""The generated program in the kernel."""
