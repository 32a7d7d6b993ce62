"""Jinja2 templates of the P4 program."""
