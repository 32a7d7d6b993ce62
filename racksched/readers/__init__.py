"""Reads the files that people bring, as a program or a spreadsheet saved them."""
