"""A module for each format of input. ``inputs/dispatch.py`` has the table of them."""
