"""Turns the IR into Python or C."""
